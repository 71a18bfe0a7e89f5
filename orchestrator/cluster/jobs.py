"""Workers as SLURM jobs: keep a number of them queued or running, and say how they are."""

import re
import time
from collections import Counter
from dataclasses import dataclass

from orchestrator import words
from orchestrator.cluster import slurm
from orchestrator.cluster.patience import Patience
from orchestrator.errors import SwellError
from orchestrator.monitor import Monitor
from orchestrator.store.results import Results

_FIRST_POLL_SECONDS, _LAST_POLL_SECONDS = 1.0, 60.0
# While no worker is there, news of the queue is all that the user has.
_IDLE_POLL_SECONDS = 20.0
_SUBMISSIONS_PER_TICK = 10
_SBATCH_FAILURES = 4
# A job whose worker left the scheduler this long ago is stuck.
_SILENT_SECONDS = 60.0
_PASSING_TROUBLE = re.compile(
    r"timed out|unable to contact|temporarily|MaxSubmit|submit limit|try again", re.I
)
_NEVER_STARTS = {
    "PartitionTimeLimit",
    "PartitionNodeLimit",
    "PartitionConfig",
    "InvalidAccount",
    "InvalidQOS",
}
_NEVER_STARTS |= {
    "DependencyNeverSatisfied",
    "QOSMaxWallDurationPerJobLimit",
    "AssocMaxWallDurationPerJobLimit",
}


@dataclass
class _Tracked:
    job: slurm.Job
    last_connected: float | None = None


class WorkerJobs:
    def __init__(self, script: str, count: int, results: Results, monitor: Monitor) -> None:
        self._script, self._count, self._results, self._monitor = script, count, results, monitor
        self._patience = Patience(count, monitor)
        self._jobs: dict[str, _Tracked] = {}
        self._connected: set[str] = set()
        self._polled = time.monotonic()
        self._interval = _FIRST_POLL_SECONDS
        self._sbatch_failures = 0
        self._submit_at = 0.0
        self._trouble = ""

    def tend(self, connected: set[str], finished_tasks: int) -> None:
        self._patience.note_progress(finished_tasks)
        if connected - self._connected:
            self._patience.note_start()
        if self._connected - connected:
            self._interval = _FIRST_POLL_SECONDS
            self._polled = max(self._polled, time.monotonic() - _FIRST_POLL_SECONDS / 2)
        self._connected = connected
        for job_id in connected & self._jobs.keys():
            self._jobs[job_id] = _Tracked(slurm.Job(job_id, "RUNNING"), time.monotonic())
        if time.monotonic() - self._polled >= min(
            self._interval, _LAST_POLL_SECONDS if connected else _IDLE_POLL_SECONDS
        ):
            self._poll()
        for _ in range(min(self._count - len(self._jobs), _SUBMISSIONS_PER_TICK)):
            if self._patience.may_start and time.monotonic() >= self._submit_at:
                self._submit()
        self._monitor.jobs = [vars(tracked.job) for tracked in self._jobs.values()]
        self._monitor.waiting = "" if connected else self._waiting_for()

    def close(self) -> None:
        try:
            slurm.cancel_named(self._results.job_name)
        except slurm.SlurmError as error:
            self._monitor.warn(f"Could not cancel the worker jobs: {error} Try `swell cancel`.")

    def _submit(self) -> None:
        try:
            job_id = slurm.submit(self._script)
        except slurm.SlurmError as error:
            self._sbatch_failures += 1
            self._submit_at = time.monotonic() + min(300, 2 ** min(self._sbatch_failures, 10))
            passing = _PASSING_TROUBLE.search(str(error))
            if not passing and not self._jobs and self._sbatch_failures >= _SBATCH_FAILURES:
                raise SwellError(
                    f"sbatch refuses worker jobs: {error}\nCorrect the site file. "
                    "If compute nodes may not submit "
                    'jobs, set mode = "allocation".'
                ) from None
            self._complain(f"sbatch failed, and will be tried again: {error}")
            return
        self._sbatch_failures, self._trouble = 0, ""
        self._jobs[job_id] = _Tracked(slurm.Job(job_id, "PENDING"))
        self._interval, self._polled = _FIRST_POLL_SECONDS, time.monotonic()
        self._monitor.say(f"Submitted worker job {job_id}.")

    def _poll(self) -> None:
        self._polled, self._interval = time.monotonic(), min(_LAST_POLL_SECONDS, 1.5 * self._interval)
        try:
            listed = {job.id: job for job in slurm.jobs_named(self._results.job_name)}
            now = time.monotonic()
            silent = [
                job for job, t in self._jobs.items() if now - (t.last_connected or now) > _SILENT_SECONDS
            ]
            # A submission that timed out may have gone through after all.
            strays = [
                job.id
                for job in listed.values()
                if job.id not in self._jobs and job.state in ("PENDING", "RUNNING")
            ]
            if silent or strays:
                slurm.call("scancel", "--quiet", *silent, *strays)
        except slurm.SlurmError as error:
            self._complain(f"SLURM does not answer, and will be asked again: {error}")
            return
        for job_id, tracked in list(self._jobs.items()):
            before, tracked.job = tracked.job, listed.get(job_id, slurm.Job(job_id, "GONE"))
            if tracked.job.has_ended or job_id not in listed:
                self._lose(self._jobs.pop(job_id))
            elif tracked.job.state == "PENDING" and tracked.job.reason != before.reason:
                if tracked.job.reason in _NEVER_STARTS and not self._connected:
                    raise SwellError(
                        f"Worker job {job_id} can never start: {tracked.job.reason}. Correct the site file."
                    )
                self._monitor.say(
                    f"Worker job {job_id} is pending: {tracked.job.reason or 'no reason given'}."
                )

    def _lose(self, tracked: _Tracked) -> None:
        job, worked = tracked.job, tracked.last_connected is not None
        expected = worked and job.state == "COMPLETED"
        what = f"Worker job {job.id} ended ({'near its wall time' if expected else job.state})."
        by_itself = job.state not in ("CANCELLED", "PREEMPTED", "NODE_FAIL")
        if by_itself and not expected:
            what += " " + slurm.log_tail(self._results.logs / f"worker-{job.id}.log")
        self._patience.lose(what, by_itself and not worked, bool(self._connected - {job.id}), expected)

    def _complain(self, text: str) -> None:
        if text != self._trouble:
            self._monitor.warn(text)
        self._trouble = text

    def _waiting_for(self) -> str:
        states = Counter(
            f"{t.job.state.lower()}{f' ({t.job.reason})' * bool(t.job.reason)}" for t in self._jobs.values()
        )
        described = ", ".join(f"{words.counted(count, 'job')} {state}" for state, count in states.items())
        return f"workers: {described or self._trouble or 'a pause before the next job'}"
