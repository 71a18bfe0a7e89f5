"""SLURM's commands. None of this needs accounting, so `sacct` is never called."""

import os
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

from orchestrator.errors import SwellError

_ENDED = {"BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY"}
_ENDED |= {"PREEMPTED", "REVOKED", "TIMEOUT"}
_KEPT_VARIABLES = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_CLUSTERS", "SLURM_JWT")
# sbatch lets these override a script's directives, and squeue and scancel take them as filters.
_DROPPED_PREFIXES: tuple[str, ...] = (
    "SLURM_",
    "SQUEUE_",
    "SCANCEL_",
    "SINFO_",
    "SBATCH_JOB_NAME",
    "SBATCH_TIMELIMIT",
)
_DROPPED_PREFIXES += ("SBATCH_OUTPUT", "SBATCH_ERROR", "SBATCH_WAIT", "SBATCH_NO_REQUEUE")


class SlurmError(SwellError):
    """One of SLURM's commands failed; the message is its own."""


@dataclass(frozen=True)
class Job:
    id: str
    state: str
    reason: str = ""

    @property
    def has_ended(self) -> bool:
        return self.state in _ENDED


def call(*command: str, script: str = "", timeout: float = 60) -> str:
    # A driver inside a job must not pass that job's resources on to the jobs that it submits.
    environment = {
        name: value
        for name, value in os.environ.items()
        if name in _KEPT_VARIABLES or not name.startswith(_DROPPED_PREFIXES)
    }
    try:
        done = subprocess.run(
            command,
            input=script,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=timeout,
            env=environment,
        )
    except FileNotFoundError:
        raise SlurmError(
            f"`{command[0]}` is not on the PATH. Give this command on the cluster's login node."
        ) from None
    except subprocess.TimeoutExpired:
        raise SlurmError(f"`{command[0]}` timed out after {timeout:.0f} s.") from None
    if done.returncode:
        raise SlurmError(
            " ".join(done.stderr.split()) or f"`{command[0]}` exited with code {done.returncode}."
        )
    return done.stdout


def submit(script: str) -> str:
    return call("sbatch", "--parsable", script=script).split()[-1].partition(";")[0]


def jobs_named(*names: str, timeout: float = 60) -> list[Job]:
    """This user's jobs of those names, in one request, with those that ended a short while ago."""
    options = ("--noheader", "--all", "--states=all", f"--user={os.getuid()}", "--format=%i|%T|%r")
    lines = call("squeue", *options, f"--name={','.join(names)}", timeout=timeout).splitlines()
    rows = [line.strip().split("|", 2) for line in lines if line.count("|") >= 2]
    return [Job(job, state, "" if reason == "None" else reason) for job, state, reason in rows]


def cancel_named(*names: str, patience: float = 30) -> int:
    """Cancel the jobs of those names, wait a while for them to go, and give their number."""
    cancelled: set[str] = set()
    end, pause = time.monotonic() + patience, 0.1
    while living := {job.id for job in jobs_named(*names) if not job.has_ended}:
        if living - cancelled:
            call("scancel", "--quiet", *sorted(living - cancelled))
            cancelled |= living
        if time.monotonic() > end:
            break
        time.sleep(pause)
        pause *= 2
    return len(cancelled)


def log_tail(path: Path, lines: int = 12) -> str:
    try:
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - 4000))
            tail = file.read().decode(errors="replace").strip().splitlines()[-lines:]
    except OSError:
        return f"It left no log in {path.parent}: can the compute nodes write there?"
    return "\n    ".join([f"The end of {path}:", *tail]) if tail else f"Its log {path} is empty."
