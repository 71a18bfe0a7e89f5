"""What a worker needs to know to run the simulator."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from orchestrator.campaign.command import Command
from orchestrator.campaign.source import Function
from orchestrator.store.records import Array


@dataclass(frozen=True)
class ModelSpec:
    """`place` is where the campaign file describes the simulator, and `summary` identifies `summarise`."""

    folder: Path
    place: str
    model: Function | None
    summarise: Function | None
    summary: str
    fixed: dict[str, Any]
    timeout: float | None
    retries: int
    memory: int | None
    allow_nan: bool
    command: Command | None = None
    mesa_steps: int | None = None
    failed_runs: Path | None = None
    # With no timeout, give up on a run that takes far longer than any that has finished.
    gives_up: bool = False

    @property
    def seed_bits(self) -> int:
        return 31 if self.command else 48


@dataclass(frozen=True)
class RunList:
    """Runs to make, as arrays of one length."""

    design: Array
    replicate: Array
    seeds: Array
    parameters: dict[str, Array]

    def __len__(self) -> int:
        return len(self.design)

    def take(self, rows: slice) -> "RunList":
        parameters = {name: values[rows] for name, values in self.parameters.items()}
        return RunList(self.design[rows], self.replicate[rows], self.seeds[rows], parameters)
