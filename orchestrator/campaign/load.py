"""A campaign file, read and checked as a whole."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from emulation.arrays import Floats
from emulation.space import Space
from orchestrator import limits
from orchestrator.campaign.parameters import Parameter
from orchestrator.campaign.points import read_points
from orchestrator.campaign.quantities import quantities_of
from orchestrator.campaign.settings import Settings, parse
from orchestrator.campaign.simulator import Simulator, load_simulator
from orchestrator.campaign.stage_settings import (
    STAGE_KINDS,
    DesignSettings,
    EmulateSettings,
    HistoryMatchSettings,
    StageSettings,
    check_batch_size,
)
from orchestrator.campaign.tables import read_table
from orchestrator.campaign.targets import Target, TargetSettings, existing_file, load_target
from orchestrator.campaign.toml_file import TomlFile, find_campaign_file, results_folder
from orchestrator.errors import InputError, suggest
from orchestrator.store.forms import CUBE_NAMES, Form, is_storable_name
from orchestrator.store.plan import Column
from orchestrator.store.results import Results

RESERVED_NAMES = (*CUBE_NAMES, "time", "age", "sample", "weight")


class _TopLevel(Settings):
    name: str | None = None
    seed: Annotated[int, Field(ge=0)] = 0
    results: str | None = None
    simulator: dict[str, Any]
    parameters: dict[str, Any] = {}
    targets: dict[str, Any] = {}
    stages: Annotated[list[Any], Field(min_length=1)]


@dataclass(frozen=True)
class Campaign:
    file: TomlFile
    name: str
    seed: int
    results: Results
    simulator: Simulator
    parameters: dict[str, Parameter]
    targets: dict[str, Target]
    stages: dict[str, StageSettings] = field(default_factory=dict)
    design_files: dict[str, Floats] = field(default_factory=dict)

    @property
    def space(self) -> Space:
        return Space([parameter.axis(name) for name, parameter in self.parameters.items()])

    @property
    def columns(self) -> tuple[Column, ...]:
        return tuple(Column(axis.name, axis.integer) for axis in self.space.axes)

    def targets_of(self, stage: StageSettings) -> list[Target]:
        if not stage.needs_targets:
            return []
        return [self.targets[name] for name in stage.target_names or self.targets]

    def stage(self, name: str, option: str) -> StageSettings:
        if name not in self.stages:
            raise InputError(
                f"{option}: {self.file.path} has no stage '{name}'. {suggest(name, self.stages)}"
            )
        return self.stages[name]

    def confining_stage(self, stage: StageSettings) -> str | None:
        """The calibrating stage whose result a stage works in: by `within`, or through the runs that it takes."""
        if stage.parent_space or not stage.source:
            return stage.parent_space
        source = self.stages[stage.source]
        return source.name if source.gives_space else self.confining_stage(source)

    def emulated_outputs(self, stage: EmulateSettings, form: Form) -> list[str]:
        place = ("stages", list(self.stages).index(stage.name), "outputs")
        scalars = [name for name, dims in form.variables if not dims]
        for name in stage.outputs or ():
            if name not in form.dims_of:
                raise self.file.error(
                    place, f"the simulator has no output '{name}'. {suggest(name, form.dims_of)}"
                )
        if not scalars or not set(stage.outputs or ()) <= set(scalars):
            raise self.file.error(
                place, "only outputs that are single numbers can be emulated. Derive some with `summarise`."
            )
        return stage.outputs or scalars

    def check_names(self, form: Form) -> None:
        for name in self.parameters:
            if name in form.dims_of or name in form.dimension:
                clash = "an output" if name in form.dims_of else "a dimension of the outputs"
                raise self.file.error(
                    ("parameters", name),
                    f"'{name}' is also {clash}, and a cube cannot hold both. Rename one.",
                )

    def check_targets(self, form: Form) -> None:
        quantities_of(self.targets.values(), form)
        for stage in self.stages.values():
            if isinstance(stage, EmulateSettings):
                self.emulated_outputs(stage, form)

    def as_json(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "seed": self.seed,
            "simulator": self.simulator.settings.as_json(),
            "parameters": {name: parameter.as_json() for name, parameter in self.parameters.items()},
            "targets": {name: target.settings.as_json() for name, target in self.targets.items()},
            "stages": [stage.as_json() for stage in self.stages.values()],
        }


def load_campaign(path: Path) -> Campaign:
    file = TomlFile.read(find_campaign_file(path))
    top = parse(_TopLevel, file.data, file, ())
    simulator = load_simulator(top.simulator, file, ("simulator",))
    targets = {
        name: load_target(name, parse(TargetSettings, data, file, ("targets", name)), file)
        for name, data in top.targets.items()
    }
    campaign = Campaign(
        file=file,
        name=top.name or file.path.resolve().parent.name,
        seed=top.seed,
        results=Results(results_folder(file)),
        simulator=simulator,
        parameters=_load_parameters(top.parameters, simulator, file),
        targets=targets,
    )
    for index, data in enumerate(top.stages):
        stage = _load_stage(data, file, index)
        _check_links(campaign, stage, index)
        _check_needs(campaign, stage, index)
        campaign.stages[stage.name] = stage
    return campaign


def _load_parameters(tables: dict[str, Any], simulator: Simulator, file: TomlFile) -> dict[str, Parameter]:
    if len(tables) > limits.PARAMETERS:
        raise file.error(("parameters",), f"there are more than the limit of {limits.PARAMETERS}. Fix some.")
    parameters = {}
    for name, data in tables.items():
        place = ("parameters", name)
        if name in RESERVED_NAMES:
            raise file.error(place, f"'{name}' is a dimension or variable of the stored results. Rename it.")
        if not is_storable_name(name) or re.search(r"\s", name):
            raise file.error(place, "a name starts with a letter, and holds no space or slash. Rename it.")
        if name in simulator.settings.fixed:
            raise file.error(place, f"'{name}' is also under `fixed` in [simulator]. Remove one of them.")
        if not isinstance(data, dict):
            raise file.error(
                place, "write { range = [low, high] }. Constants go under `fixed` in [simulator]."
            )
        parameters[name] = parse(Parameter, data, file, place)
    return parameters


def _load_stage(data: Any, file: TomlFile, index: int) -> StageSettings:
    place = ("stages", index)
    if not isinstance(data, dict):
        raise file.error(place, "each stage is a table that starts with the line [[stages]].")
    if "kind" not in data:
        typo = next((key for key in data if "mean" in suggest(key, ["kind"])), None)
        if typo:
            raise file.error((*place, typo), f"unknown key '{typo}'. Did you mean 'kind'?")
        raise file.error(place, f"the key 'kind' is missing. Choose from: {', '.join(STAGE_KINDS)}.")
    kind = str(data["kind"])
    if kind not in STAGE_KINDS:
        raise file.error((*place, "kind"), f"'{kind}' is no kind of stage. {suggest(kind, STAGE_KINDS)}")
    stage: StageSettings = parse(STAGE_KINDS[kind], data, file, place)
    return stage


def _check_links(campaign: Campaign, stage: StageSettings, index: int) -> None:
    def refuse(key: str, problem: str) -> InputError:
        return campaign.file.error(("stages", index, key), problem)

    if stage.name.lower() in map(str.lower, campaign.stages):
        raise refuse("name", f"an earlier stage is called '{stage.name}' too. Rename one.")
    for key, name in (("from", stage.source), ("within", stage.parent_space)):
        if name is not None and name not in campaign.stages:
            raise refuse(key, f"no earlier stage is called '{name}'. {suggest(name, campaign.stages)}")
    if stage.source and not campaign.stages[stage.source].gives_runs:
        raise refuse("from", f"the stage '{stage.source}' holds no runs. Name one that does.")
    if stage.parent_space and not campaign.stages[stage.parent_space].gives_space:
        raise refuse("within", f"the stage '{stage.parent_space}' calibrates nothing. Name one that does.")
    for name in stage.target_names or ():
        if name not in campaign.targets:
            raise refuse("targets", f"there is no target '{name}'. {suggest(name, campaign.targets)}")


def _check_needs(campaign: Campaign, stage: StageSettings, index: int) -> None:
    file, place = campaign.file, ("stages", index)
    if stage.needs_targets and not campaign.targets:
        raise file.error(place, f"a {stage.kind} stage needs something to match. Add a [targets.NAME] table.")
    if not campaign.parameters and not (isinstance(stage, DesignSettings) and stage.points == 1):
        raise file.error(place, "no parameter varies. Add a [parameters] table, or run a design of 1 point.")
    if isinstance(stage, HistoryMatchSettings):
        count = sum(len(target.low) for target in campaign.targets_of(stage))
        if count > limits.MATCHED_VALUES:
            raise file.error(
                place,
                f"{count:,} observed values are over the limit of {limits.MATCHED_VALUES:,}. Group or thin them.",
            )
        if stage.rank > count:
            raise file.error((*place, "rank"), f"is above the number of observed values, {count}. Lower it.")
    if isinstance(stage, DesignSettings) and stage.file:
        points = read_points(read_table(existing_file(file, (*place, "file"), stage.file)), campaign.space)
        try:
            check_batch_size(len(points), stage.replicates)
        except ValueError as error:
            raise file.error((*place, "file"), str(error)) from None
        campaign.design_files[stage.name] = points
    if isinstance(stage, DesignSettings) and stage.method == "grid" and stage.points:
        least = 2 ** len(campaign.parameters)
        if stage.points < least:
            raise file.error(
                (*place, "points"), f"counts the whole grid, which needs at least {least:,} points."
            )
