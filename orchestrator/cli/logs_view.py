"""`swell logs`."""

import shlex
import textwrap
import time
from collections.abc import Iterator

from orchestrator import words
from orchestrator.store.blocks import Block
from orchestrator.store.events import read_events
from orchestrator.store.results import Results

_RUNS_SHOWN = 20


def event_lines(results: Results) -> Iterator[str]:
    event = None
    for event in read_events(results):
        when = (
            time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(event["time"])) if event["time"] else " " * 19
        )
        level = "" if event["level"] == "info" else event["level"].capitalize() + ": "
        yield f"{when} {level}{event['text']}"
    if event is None:
        yield "Nothing has happened yet."
    if any(
        path.stat().st_size for pattern in ("worker-*", "driver-*") for path in results.logs.glob(pattern)
    ):
        yield f"The jobs' own output is in {results.logs}."


def failure_lines(results: Results) -> Iterator[str]:
    found = False
    for batch in results.batches():
        by_cause: dict[str, list[Block]] = {}
        for block in batch.noted():
            by_cause.setdefault(block.cause, []).append(block)
        plan = batch.plan() if by_cause else None
        for cause, blocks in by_cause.items():
            assert plan
            found = True
            blocks.sort(key=lambda block: (block.design[0], block.replicate[0]))
            count = sum(map(len, blocks))
            yield f"{batch.group}: {words.counted(count, 'run')}, {cause}"
            runs = [
                block.take(slice(row, row + 1))
                for block in blocks[:_RUNS_SHOWN]
                for row in range(min(len(block), _RUNS_SHOWN))
            ]
            for run in runs[:_RUNS_SHOWN]:
                seed = plan.seeds(run.design, run.replicate)[0]
                yield (
                    f"  design {run.design[0]}, replicate {run.replicate[0]}, seed {seed}: "
                    f"{plan.describe(run.design[0])}"
                )
            if count > _RUNS_SHOWN:
                yield f"  and {count - _RUNS_SHOWN:,} more; `swell export` lists every run's status"
            yield textwrap.indent(runs[0].explanation, "    ")
            place = (
                f"--batch {shlex.quote(batch.group)} --design {runs[0].design[0]} --replicate "
                f"{runs[0].replicate[0]}"
            )
            yield f"  To debug the first: swell rerun {place}\n"
    if not found:
        yield "No run has failed."
