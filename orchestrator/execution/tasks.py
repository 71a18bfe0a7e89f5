"""The tasks that run on Dask workers. Each may run twice without harm."""

import traceback
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from orchestrator.errors import SwellError
from orchestrator.execution.process import OutOfTime, Unwanted
from orchestrator.execution.slots import ALLOWANCE, Attempt, Slot, borrow_slot
from orchestrator.execution.spec import ModelSpec, RunList
from orchestrator.store.batch import Batch, read_pieces
from orchestrator.store.blocks import WITHOUT_VALUES, Block, blocks_from_record
from orchestrator.store.records import read_record

# A task stops starting runs after this long, so that a slow run is on disk as soon as it ends.
LONGEST_TASK_SECONDS = 2.0


class Declined:
    """The worker's job ends too soon for this task."""


@dataclass(frozen=True)
class Raised:
    """An error as a value: Dask would log one that is raised, traceback and all."""

    error: Exception


class Work:
    """`function(slot, *arguments)`, expected to take `seconds`. Dask does not look inside."""

    def __init__(self, session: Path, seconds: float, function: Callable[..., Any], *arguments: Any) -> None:
        self.session, self.seconds, self.function, self.arguments = session, seconds, function, arguments


def perform(work: Work) -> Any:
    try:
        if ALLOWANCE.spare_after(work.seconds) < 0:
            raise OutOfTime(0)
        with borrow_slot(work.session) as slot:
            check_driver(slot)
            return work.function(slot, *work.arguments)
    except OutOfTime as cut:
        if ALLOWANCE.was_whole_life(cut.seconds):
            return Raised(outlasts_job(cut.seconds))
        ALLOWANCE.on_draining()
        return Declined()
    except Unwanted:
        return Declined()
    except (SwellError, OSError) as error:
        return Raised(error)
    except Exception:
        return Raised(RuntimeError(f"A task failed on a worker:\n{traceback.format_exc()}"))


def outlasts_job(seconds: float) -> SwellError:
    return SwellError(
        f"A run or a fit was still going after {seconds:.0f} s, when its job's wall time ended: it is longer "
        "than a job. "
        "Raise `walltime` in the site file, or set `timeout` under [simulator] to give up on such runs."
    )


def in_child(slot: Slot, function: Callable[..., Any], *arguments: Any) -> Any:
    return slot.compute(function, arguments)


def in_thread(slot: Slot, function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def simulate_pieces(
    slot: Slot, batch: Batch, spec: ModelSpec, pieces: dict[str, RunList], longest: float
) -> list[Attempt]:
    """An attempt at each named piece. After one that is slow or cut short, the rest are handed back."""
    attempts = []
    for name, runs in pieces.items():
        attempts.append(attempt := _simulate_piece(slot, batch, name, spec, runs, longest))
        if attempt.done < len(runs) or attempt.seconds > LONGEST_TASK_SECONDS:
            break
    return attempts + [Attempt() for _ in range(len(pieces) - len(attempts))]


def _simulate_piece(
    slot: Slot, batch: Batch, name: str, spec: ModelSpec, runs: RunList, longest: float
) -> Attempt:
    """Make runs and journal them. What comes back has the blocks without their values."""
    for blocks in read_pieces([batch.piece_path(name)], WITHOUT_VALUES):
        return Attempt([receipt(block) for block in blocks], sum(map(len, blocks)))
    attempt = slot.simulate(spec, runs, LONGEST_TASK_SECONDS, longest)
    if attempt.blocks:
        check_driver(slot)
        batch.write_piece(name, attempt.blocks, spec.summary)
    check_time(attempt)
    return replace(attempt, blocks=[receipt(block) for block in attempt.blocks])


def summarise_piece(slot: Slot, batch: Batch, path: Path, spec: ModelSpec) -> None:
    blocks = blocks_from_record(read_record(path))
    blocks = slot.ask(spec, ("summarise", blocks), sum(map(len, blocks)))
    check_driver(slot)
    batch.write_piece(path.stem, blocks, spec.summary)


def check_time(attempt: Attempt) -> None:
    if ALLOWANCE.was_whole_life(attempt.cut_after):
        raise outlasts_job(attempt.cut_after)


def receipt(block: Block) -> Block:
    return replace(block, values={}, note=block.note.partition("\n")[0])


def check_driver(slot: Slot) -> None:
    """A dead driver's task must not write into what its successor may have set aside."""
    if not slot.session.exists():
        raise SwellError(
            f"A worker cannot see {slot.session}. Workers must share the results folder with the driver: "
            "put the campaign, or its `results`, on a file system that all nodes mount."
        )
