"""What the driver tells onlookers: a log of events, and a snapshot of this moment."""

import contextlib
import json
import time
from collections.abc import Iterator
from typing import Any

from orchestrator.store.files import checksum
from orchestrator.store.results import Results


def log_event(results: Results, level: str, text: str) -> None:
    # A full disk is reported by the write that matters, not by this one.
    with contextlib.suppress(OSError):
        results.logs.mkdir(parents=True, exist_ok=True)
        with (results.logs / "events.log").open("ab") as file:
            # The line break comes first, so that a torn entry cannot spoil the next.
            file.write(b"\n" + _sealed({"time": time.time(), "level": level, "text": text}))


def read_events(results: Results) -> Iterator[dict[str, Any]]:
    with contextlib.suppress(FileNotFoundError), (results.logs / "events.log").open("rb") as file:
        for line in file:
            if line.strip():
                yield _opened(line) or {"time": None, "level": "warning", "text": "(a damaged entry)"}


def write_snapshot(results: Results, name: str, content: dict[str, Any]) -> None:
    with contextlib.suppress(OSError):
        results.driver.mkdir(parents=True, exist_ok=True)
        partial = results.driver / f".{name}"
        partial.write_bytes(_sealed(content))
        partial.replace(results.driver / name)


def read_snapshot(results: Results, name: str) -> dict[str, Any]:
    try:
        return _opened((results.driver / name).read_bytes()) or {}
    except OSError:
        return {}


def _sealed(content: dict[str, Any]) -> bytes:
    text = json.dumps(content).encode()
    return b"%08x %s" % (checksum(text), text)


def _opened(line: bytes) -> dict[str, Any] | None:
    expected, _, text = line.rstrip(b"\n").partition(b" ")
    return dict(json.loads(text)) if expected == b"%08x" % checksum(text) else None
