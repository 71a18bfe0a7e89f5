"""The `[simulator]` table, and the `[models.NAME]` tables of stages that weigh several."""

from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import Field

from orchestrator.campaign.parameters import Parameter, load_parameters
from orchestrator.campaign.settings import Memory, Positive, Seconds, Settings, parse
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


class RivalSettings(SimulatorSettings):
    parameters: dict[str, Any] | None = None
    prior: Positive = 1.0


@dataclass(frozen=True)
class Simulator:
    settings: SimulatorSettings
    spec: ModelSpec
    # What stored runs depend on, for telling the user what an edit changed.
    identity: dict[str, Any]
    source: dict[str, str]
    parameters: dict[str, Parameter] | None = None
    prior: float = 1.0


def load_simulator(data: Any, file: TomlFile, place: Place, main: dict[str, Any] | None = None) -> Simulator:
    """A table of [models] that names no code of its own is the main simulator with other settings."""
    if main and isinstance(data, dict) and not data.keys() & {"model", "command", "mesa"}:
        fixed = data.get("fixed", {})
        data = main | data | {"fixed": main.get("fixed", {}) | fixed if isinstance(fixed, dict) else fixed}
    settings = parse(RivalSettings if len(place) > 1 else SimulatorSettings, data, file, place)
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
    identity = {
        key: value
        for key, value in settings.as_brief_json().items()
        if key in ("fixed", "parameters", "prior")
    }
    source = {"model": settings.model} | model.digests(summarise)
    if not isinstance(settings, RivalSettings):
        return Simulator(settings, spec, {"fixed": {}} | identity, source)
    own = (
        None
        if settings.parameters is None
        else load_parameters(settings.parameters, file, (*place, "parameters"))
    )
    return Simulator(settings, spec, identity, source, own, settings.prior)
