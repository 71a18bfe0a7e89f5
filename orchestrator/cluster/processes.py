"""Workers that are the driver's own child processes: local ones, or `srun` steps in its allocation."""

import contextlib
import os
import subprocess
from pathlib import Path

from orchestrator import words
from orchestrator.cluster.patience import Patience
from orchestrator.cluster.slurm import log_tail
from orchestrator.execution.process import ONE_THREAD
from orchestrator.monitor import Monitor


class WorkerProcesses:
    """`commands` are by name. A worker's own name is that name, a dot and a random part."""

    def __init__(self, commands: dict[str, list[str]], logs: Path, monitor: Monitor) -> None:
        self._commands, self._logs, self._monitor = commands, logs, monitor
        self._patience = Patience(len(commands), monitor)
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        self._seen: set[str] = set()

    def tend(self, connected: set[str], finished_tasks: int) -> None:
        self._patience.note_progress(finished_tasks)
        if connected - self._seen:
            self._patience.note_start()
            self._seen |= connected
        for name, process in list(self._processes.items()):
            if (code := process.poll()) is not None:
                del self._processes[name]
                how = f"was killed by {words.signal_name(-code)}" if code < 0 else f"ended with code {code}"
                tail = f" {log_tail(self._log(name))}" if code > 0 else ""
                failed_to_start = name not in self._seen and code > 0
                self._seen.discard(name)
                self._patience.lose(
                    f"The worker {name} {how}.{tail}", failed_to_start, bool(connected - {name})
                )
        for name, command in self._commands.items():
            if name not in self._processes and self._patience.may_start:
                with self._log(name).open("ab") as log:
                    # A group of its own, so that Ctrl-C reaches the driver alone.
                    self._processes[name] = subprocess.Popen(
                        command,
                        stdin=subprocess.DEVNULL,
                        stdout=log,
                        stderr=log,
                        env=os.environ | ONE_THREAD,
                        process_group=0,
                    )
        self._monitor.waiting = "" if connected else "workers to start"

    def close(self) -> None:
        for process in self._processes.values():
            process.terminate()
        for process in self._processes.values():
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(5)
            process.kill()
            process.wait()

    def _log(self, name: str) -> Path:
        return self._logs / f"worker-{name}.log"
