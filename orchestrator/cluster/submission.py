"""The driver as a batch job: submitting it, following it, and cancelling a campaign's jobs."""

import contextlib
import os
import signal
import time
from typing import Any

from orchestrator import words
from orchestrator.cluster import slurm
from orchestrator.errors import SwellError
from orchestrator.store.events import log_event, read_snapshot, write_snapshot
from orchestrator.store.lease import HEARTBEAT_SECONDS, ask_to_stop, live_holder
from orchestrator.store.results import Results

_IDLE_DRIVERS = 5
_CANCEL_SECONDS = 45.0


def queued_driver(results: Results, timeout: float = 60) -> slurm.Job | None:
    """The submitted driver's job, if it is queued or running."""
    if not read_snapshot(results, "submission"):
        return None
    jobs = slurm.jobs_named(results.driver_job_name, timeout=timeout)
    return next((job for job in jobs if not job.has_ended), None)


def refuse_if_submitted(results: Results) -> None:
    with contextlib.suppress(slurm.SlurmError):
        if job := queued_driver(results):
            raise SwellError(
                f"This campaign is submitted already: its driver is SLURM job {job.id} "
                f"({job.state.lower()}). "
                "Watch it with `swell status --watch`, or stop it with `swell cancel`."
            )


def submit_driver(results: Results, script: str) -> str:
    results.logs.mkdir(parents=True, exist_ok=True)
    write_snapshot(results, "submission", {"job": None})
    job = slurm.submit(script)
    # A driver that started at once has written its own.
    if read_snapshot(results, "submission") == {"job": None}:
        write_snapshot(results, "submission", {"job": job})
    log_event(results, "info", f"Submitted the driver as job {job}.")
    return job


def register_driver(results: Results, progress: Any) -> None:
    """Count the drivers that achieved nothing, so that a chain of them cannot go on for ever."""
    record = read_snapshot(results, "submission")
    idle = record.get("idle", 0) + 1 if record.get("progress") == progress else 0
    if idle >= _IDLE_DRIVERS:
        raise SwellError(
            f"{idle} driver jobs in a row ended with no work done. "
            "If workers queue for longer than the driver "
            'lives, raise `driver_walltime` or set mode = "allocation". '
            "`swell logs` shows what they waited for."
        )
    write_snapshot(
        results, "submission", {"job": os.environ.get("SLURM_JOB_ID"), "idle": idle, "progress": progress}
    )


def close_submission(results: Results) -> None:
    (results.driver / "submission").unlink(missing_ok=True)


def clear_worker_jobs(results: Results) -> int:
    """Cancel the worker jobs of an earlier driver. Only the lease's holder may, or `cancel`."""
    record = read_snapshot(results, "jobs")
    # A folder that was copied has the record, but not the name, of the original's jobs.
    count = slurm.cancel_named(results.job_name) if record.get("name") == results.job_name else 0
    (results.driver / "jobs").unlink(missing_ok=True)
    return count


def cancel_campaign(results: Results) -> list[str]:
    """Stop the driver, wherever it is, and every job. Gives what was stopped."""
    stopped = []
    if read_snapshot(results, "submission"):
        if slurm.cancel_named(results.driver_job_name):
            stopped.append("the driver's job")
        close_submission(results)
    if holder := live_holder(results):
        ask_to_stop(results)
        if holder.is_local:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.kill(holder.pid, signal.SIGTERM)
        end = time.monotonic() + _CANCEL_SECONDS
        while live_holder(results) == holder and time.monotonic() < end:
            time.sleep(HEARTBEAT_SECONDS / 20)
        if live_holder(results) == holder:
            clear_worker_jobs(results)
            raise SwellError(
                f"The driver ({holder}) does not answer. Its jobs are cancelled; end that process by hand."
            )
        stopped.append(f"the driver ({holder})")
    if count := clear_worker_jobs(results):
        stopped.append(words.counted(count, "worker job"))
    return stopped
