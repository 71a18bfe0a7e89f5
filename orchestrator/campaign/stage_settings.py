"""The `[[stages]]` tables."""

import re
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from orchestrator import limits
from orchestrator.campaign.settings import Count, KeyProblem, Positive, Settings, as_list

Method = Literal["gp", "treed", "linear", "forest", "auto"]
ByWave = Annotated[list[Count], Field(min_length=1), BeforeValidator(as_list)]
Names = Annotated[list[str], Field(min_length=1), BeforeValidator(as_list)]


@dataclass(frozen=True)
class Commitments:
    """What a stage's stored runs tie it to: values that may not change, and values that may only rise."""

    fixed: dict[str, Any] = field(default_factory=dict)
    least: dict[str, int] = field(default_factory=dict)
    follows_targets: bool = False


class StageSettings(Settings):
    name: str
    kind: str

    needs_targets: ClassVar[bool] = False
    # Whether later stages can take its runs with `from`, and draw from its result with `within`.
    gives_runs: ClassVar[bool] = True
    gives_space: ClassVar[bool] = False
    # Keys that make no difference to a stage that is `within` this one.
    free_keys: ClassVar[tuple[str, ...]] = ()

    @field_validator("name")
    @classmethod
    def _check_name(cls, name: str) -> str:
        if not re.fullmatch(r"[^\W_][\w-]{0,59}", name):
            raise ValueError(
                "it names a folder: use up to 60 letters, digits, - and _, starting with no mark."
            )
        return name

    def commitments(self, batches: list[str]) -> Commitments:
        return Commitments()

    def batch_shapes(self) -> list[tuple[int, int]]:
        """The (points, replicates) of the batches that it may ask for."""
        return []

    def most_runs(self) -> int:
        return sum(points * replicates for points, replicates in self.batch_shapes())

    def keys(self, *names: str) -> dict[str, Any]:
        values = self.as_json()
        return {name: values.get(name) for name in names}

    @property
    def source(self) -> str | None:
        return getattr(self, "from_", None)

    @property
    def parent_space(self) -> str | None:
        return getattr(self, "within", None)

    @property
    def upstream(self) -> list[str]:
        return [name for name in (self.source, self.parent_space) if name]

    @property
    def target_names(self) -> list[str] | None:
        return getattr(self, "targets", None)


def check_batch_size(points: int, replicates: int) -> None:
    if points * replicates > limits.RUNS_PER_BATCH:
        raise KeyProblem(
            "points",
            f"{points:,} points x {replicates:,} replicates is over the limit of "
            f"{limits.RUNS_PER_BATCH:,} runs in a batch. Ask for fewer, or split them over several stages.",
        )


class DesignSettings(StageSettings):
    points: Count | None = None
    replicates: Count = 1
    method: Literal["lhs", "sobol", "grid"] = "lhs"
    file: str | None = None
    within: str | None = None

    def commitments(self, batches: list[str]) -> Commitments:
        return Commitments(self.keys("points", "method", "within"), {"replicates": self.replicates})

    def batch_shapes(self) -> list[tuple[int, int]]:
        return [(self.points or 0, self.replicates)]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.file is None and self.points is None:
            raise ValueError("needs `points`, or a `file` that lists them.")
        for key in ("points", "method", "within"):
            if self.file and key in self.model_fields_set:
                raise KeyProblem(key, "the points come from `file`. Remove one of the two keys.")
        if self.within and "method" in self.model_fields_set:
            raise KeyProblem("method", "the points come from the stage named by `within`. Remove the key.")
        check_batch_size(self.points or 1, self.replicates)
        return self


class HistoryMatchSettings(StageSettings):
    from_: str | None = Field(None, alias="from")
    within: str | None = None
    targets: Names | None = None
    waves: Annotated[int, Field(ge=1, le=99)] = 3
    points: ByWave = [100]
    replicates: ByWave = [5]
    method: Literal[Method, "none"] = "gp"
    measure: Literal["max", "joint"] = "max"
    cutoff: Annotated[Positive, Field(le=30)] = 3.0
    rank: Count = 1
    match: Literal["realisation", "mean"] = "realisation"
    candidates: Annotated[Count, Field(ge=1000)] = 100_000
    samples: Annotated[Count, Field(le=100_000)] = 1000
    stop_early: bool = True

    needs_targets = True
    gives_space = True
    free_keys = ("samples",)

    def commitments(self, batches: list[str]) -> Commitments:
        waves = [int(name.removeprefix("wave-")) for name in batches]
        last = max(waves, default=0)
        fixed = self.keys("from", "within") | {f"points of wave {w}": for_wave(self.points, w) for w in waves}
        if last > 1:
            fixed |= self.keys("method", "measure", "cutoff", "rank", "match", "candidates")
        least = {f"replicates of wave {wave}": for_wave(self.replicates, wave) for wave in waves}
        return Commitments(fixed, least | {"waves": min(self.waves, last)}, follows_targets=last > 1)

    def batch_shapes(self) -> list[tuple[int, int]]:
        waves = range(2 if self.from_ else 1, self.waves + 1)
        return [(for_wave(self.points, wave), for_wave(self.replicates, wave)) for wave in waves]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.measure == "joint" and self.rank != 1:
            raise KeyProblem("rank", 'applies to measure = "max" alone. Remove one of the two keys.')
        if self.method == "none" and min(self.replicates) < 2 and not self.from_:
            raise KeyProblem("replicates", "matching with no emulator needs at least 2 replicates.")
        if self.method != "none" and min(self.points) < 5:
            raise KeyProblem(
                "points", "an emulator needs at least 5 points, and does well with 10 a parameter."
            )
        check_batch_size(max(self.points), max(self.replicates))
        return self


def _batches(value: object) -> object:
    return (4 if value else 0) if isinstance(value, bool) else value


class EmulateSettings(StageSettings):
    from_: str = Field(alias="from")
    outputs: Names | None = None
    method: Method | None = None
    refine: Annotated[int, Field(ge=0, le=99), BeforeValidator(_batches)] = 0
    points: Count | None = None
    replicates: Count | None = None
    validation: Annotated[int, Field(ge=0, le=2000)] = 0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.points and not self.refine:
            raise KeyProblem(
                "points", "counts the points of each refinement. Add `refine`, or remove the key."
            )
        check_batch_size(self.points or 1, self.replicates or 1)
        return self

    @property
    def chosen_method(self) -> str:
        """Refinement crowds runs round a cliff, and only a treed process can make use of them."""
        return self.method or ("treed" if self.refine else "gp")

    def commitments(self, batches: list[str]) -> Commitments:
        refinements = sum(name.startswith("refine") for name in batches)
        fixed = self.keys("from") if batches else {}
        fixed |= self.keys("points") if refinements else {}
        fixed |= self.keys("validation") if "validation" in batches else {}
        least = {
            "refine": min(self.refine, refinements),
            "replicates": (self.replicates or 0) * bool(batches),
        }
        return Commitments(fixed, least)

    def batch_shapes(self) -> list[tuple[int, int]]:
        counts = [self.points or 0] * self.refine + [self.validation]
        return [(count, self.replicates or 1) for count in counts if count]


def for_wave(values: list[int], wave: int) -> int:
    """The last value of a list holds for all later waves. Waves count from 1."""
    return values[min(wave, len(values)) - 1]


STAGE_KINDS: dict[str, type[Any]] = {
    "design": DesignSettings,
    "emulate": EmulateSettings,
    "history_match": HistoryMatchSettings,
}
