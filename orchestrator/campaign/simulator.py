"""The `[simulator]` table."""

from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import Field

from orchestrator.campaign.settings import Memory, Seconds, Settings, parse
from orchestrator.campaign.source import Function, SourceError, locate
from orchestrator.campaign.toml_file import Place, TomlFile
from orchestrator.execution.spec import ModelSpec
from orchestrator.store.records import fingerprint


class SimulatorSettings(Settings):
    model: str
    summarise: str | None = None
    timeout: Seconds | None = None
    retries: Annotated[int, Field(ge=0, le=100)] = 0
    memory: Memory | None = None
    allow_nan: bool = False
    fixed: dict[str, Any] = {}


@dataclass(frozen=True)
class Simulator:
    settings: SimulatorSettings
    spec: ModelSpec
    # What stored runs depend on, for telling the user what an edit changed.
    identity: dict[str, Any]
    source: dict[str, str]


def load_simulator(data: object, file: TomlFile, place: Place) -> Simulator:
    settings = parse(SimulatorSettings, data, file, place)
    folder = file.path.parent.resolve()

    def located(key: str) -> Function:
        try:
            return locate(getattr(settings, key), folder)
        except SourceError as error:
            raise file.error((*place, key), str(error)) from None

    model = located("model")
    summarise = located("summarise") if settings.summarise else None
    spec = ModelSpec(
        folder=folder,
        place=file.describe(place),
        model=model,
        summarise=summarise,
        summary=fingerprint(summarise.name, summarise.digests(model)) if summarise else "",
        fixed=settings.fixed,
        timeout=settings.timeout,
        retries=settings.retries,
        memory=settings.memory,
        allow_nan=settings.allow_nan,
    )
    identity = {key: value for key, value in settings.as_json().items() if key == "fixed"}
    return Simulator(settings, spec, identity, {"model": settings.model} | model.digests(summarise))
