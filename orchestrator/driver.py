"""The driver: take the lease, square the campaign with what is stored, and run the stages in order."""

import contextlib
import math
import os
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from orchestrator import changes, words
from orchestrator.campaign.campaign import Campaign
from orchestrator.cluster import submission
from orchestrator.cluster.backends import Backend
from orchestrator.cluster.site import usable_seconds
from orchestrator.cluster.site_check import check_site
from orchestrator.cluster.slurm import SlurmError
from orchestrator.cluster.worker import JOB_START
from orchestrator.errors import HandOver, Interrupted, SwellError, explain_os_error
from orchestrator.execution.pace import Pace
from orchestrator.execution.pool import Pool
from orchestrator.monitor import Display, Monitor
from orchestrator.signals import uninterrupted
from orchestrator.stages import run_stage
from orchestrator.stages.context import StageContext
from orchestrator.state import State
from orchestrator.store.audit import mend_everything
from orchestrator.store.events import log_event
from orchestrator.store.lease import STALE_SECONDS, Lease, LeaseHeld
from orchestrator.store.records import fingerprint


@dataclass(frozen=True)
class Options:
    until: str | None = None
    redo: Sequence[str] = ()
    accept_changes: bool = False


def run_campaign(campaign: Campaign, backend: Backend, options: Options, display: Display) -> bool:
    """Gives whether there was anything to do."""
    if options.until:
        campaign.stage(options.until, "--until")
    monitor = Monitor(campaign.results, display)
    with _driving(campaign, monitor, backend.as_job) as (lease, state):
        _reconcile(state, options, monitor)
        _mend(state, monitor)
        due = _stages_due(state, options.until)
        if due:
            _run_stages(state, due, backend, lease, monitor)
        finished = all(state.stage(name)["state"] == "done" for name in campaign.stages)
        state.data |= {"state": "done" if finished else "interrupted", "error": None}
        state.save()
    return bool(due)


def prepare_submission(campaign: Campaign, options: Options, display: Display) -> bool:
    """Apply --redo and --accept-changes now, and once. Gives whether there is anything to do."""
    if options.until:
        campaign.stage(options.until, "--until")
    monitor = Monitor(campaign.results, display)
    with _driving(campaign, monitor, as_job=False) as (_, state):
        _reconcile(state, options, monitor)
        _mend(state, monitor)
        due = _stages_due(state, options.until)
        if due:
            state.data |= {"state": "interrupted", "error": None}
        state.save()
    return bool(due)


@contextlib.contextmanager
def _driving(campaign: Campaign, monitor: Monitor, as_job: bool) -> Iterator[tuple[Lease, State]]:
    """Hold the lease, and record how things end."""
    results = campaign.results
    results.read_state()
    lease = _take_lease(campaign, monitor, as_job)
    state, handing_over = None, False
    try:
        if not as_job:
            submission.refuse_if_submitted(results)
            submission.close_submission(results)
        try:
            if count := submission.clear_worker_jobs(results):
                monitor.say(f"Cancelled {words.counted(count, 'worker job')} that an earlier driver left.")
        except SlurmError as trouble:
            monitor.warn(f"Could not look for an earlier driver's jobs: {trouble}")
        state = State(campaign)
        yield lease, state
    except BaseException as raised:
        error = explain_os_error(raised) if isinstance(raised, OSError) else raised
        handing_over = isinstance(error, HandOver)
        if state and not lease.lost and (as_job or state.is_working):
            with uninterrupted(), contextlib.suppress(OSError):
                _record_end(state, error)
        if error is raised:
            raise
        raise error from None
    finally:
        with uninterrupted():
            # SLURM may queue a job again after it has stopped it, as on pre-emption.
            if as_job and not handing_over and state and state.data["state"] in ("done", "failed"):
                submission.close_submission(results)
            lease.release()


def _take_lease(campaign: Campaign, monitor: Monitor, as_job: bool) -> Lease:
    """A batch driver waits: its predecessor may have died on another node a moment ago."""
    end = time.monotonic() + (STALE_SECONDS + 10 if as_job else 0)
    while True:
        try:
            return Lease(campaign.results)
        except LeaseHeld:
            if time.monotonic() >= end:
                raise
            monitor.display.refresh(None, "the last driver's lease to end")
            time.sleep(1)


def _record_end(state: State, error: BaseException) -> None:
    stopped = isinstance(error, Interrupted | HandOver | KeyboardInterrupt)
    outcome = "interrupted" if stopped else "failed"
    text = "Handing over to the next driver job." if isinstance(error, HandOver) else "Interrupted."
    if not stopped:
        text = str(error) if isinstance(error, SwellError) else f"Swell itself failed: {error!r}"
    log_event(state.results, "info" if stopped else "error", text)
    for stage in state.data["stages"].values():
        if stage["state"] == "running":
            stage["state"] = outcome
    state.data |= {"state": outcome, "error": None if stopped else text}
    state.save()


def _reconcile(state: State, options: Options, monitor: Monitor) -> None:
    campaign, results = state.campaign, state.results
    verdict = changes.judge(campaign, state.data, options.redo, options.accept_changes)
    if stored := [name for name in verdict.redo if (results.records / name).exists()]:
        monitor.say(f"Set aside {words.listed(stored)} in {results.set_aside(stored)}.")
    for name in verdict.discard:
        results.remove_stage(name)
    for name in (*verdict.redo, *verdict.discard):
        state.data["stages"].pop(name, None)
    for edit in verdict.accepted:
        state.data["accepted_changes"].append({"time": time.strftime("%Y-%m-%d %H:%M:%S"), "change": edit})
        monitor.say(f"Accepted as harmless: {edit}.")
    for name, stage in campaign.stages.items():
        if "description" in state.stage(name):
            state.stage(name)["description"] = changes.describe(campaign, stage)
    state.adopt_campaign()


def _mend(state: State, monitor: Monitor) -> None:
    def on_step(group: str) -> None:
        monitor.display.refresh(None, f"the checksums of {group}")

    found = mend_everything(state.results, on_step)
    monitor.display.refresh(None, "")
    for damage in found[:20]:
        monitor.warn(f"{damage.path} is damaged ({damage.problem}); what it held will be made again.")
    if len(found) > 20:
        monitor.warn(f"So are {len(found) - 20:,} more files.")


def _stages_due(state: State, until: str | None) -> dict[str, str]:
    """The stages with work to do, and a digest of all that each follows from."""
    campaign = state.campaign
    digests: dict[str, str] = {}
    due, reached = {}, False
    for name, stage in campaign.stages.items():
        description = changes.describe(campaign, stage) | {"source": None}
        summaries = [campaign.simulators[model].spec.summary for model in stage.model_names]
        digests[name] = fingerprint(description, summaries, [digests[earlier] for earlier in stage.upstream])
        stored = state.stage(name)
        is_current = stored["state"] == "done" and stored.get("digest") == digests[name]
        if not is_current or not all(batch.is_packed() for batch in state.results.batches(name)):
            if stored["state"] == "done":
                stored["state"] = "interrupted"
            if not reached:
                due[name] = digests[name]
        reached = reached or name == until
    return due


def _run_stages(state: State, due: dict[str, str], backend: Backend, lease: Lease, monitor: Monitor) -> None:
    campaign, results = state.campaign, state.results
    deadline = math.inf
    if backend.site and backend.as_job:
        site = backend.site.settings
        deadline = float(os.environ[JOB_START]) + usable_seconds(site.driver_walltime or site.walltime)
        tallies = [batch.tally() for batch in results.batches()]
        submission.register_driver(results, [sum(t.ok + t.failed for t in tallies), len(results.twinned())])
    elif backend.site:
        check_site(backend.site, campaign)
    pool = Pool(lambda: backend.start(campaign, lease.session, monitor), lease, monitor, deadline)
    pace = Pace()
    state.start_work()
    try:
        for name, digest in due.items():
            settings, stored = campaign.stages[name], state.stage(name)
            stored |= {
                "kind": settings.kind,
                "state": "running",
                "description": changes.describe(campaign, settings),
            }
            state.save()
            run_stage(StageContext(campaign, settings, state, pool, pace))
            stored |= {"state": "done", "digest": digest}
    finally:
        with uninterrupted():
            monitor.begin(None)
            pool.close()
