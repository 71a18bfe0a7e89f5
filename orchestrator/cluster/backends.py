"""Where a campaign runs: on this machine, on a SLURM site, or on an existing scheduler."""

import os
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from orchestrator import words
from orchestrator.campaign.campaign import Campaign
from orchestrator.cluster import scripts, slurm
from orchestrator.cluster.dask_settings import LOOPBACK, host_address
from orchestrator.cluster.jobs import WorkerJobs
from orchestrator.cluster.processes import WorkerProcesses
from orchestrator.cluster.schedulers import ExistingCluster, OwnCluster, Workers
from orchestrator.cluster.site import Site
from orchestrator.execution.pool import Cluster
from orchestrator.monitor import Monitor
from orchestrator.store.events import write_snapshot


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Backend:
    """`scheduler` is an address or a Dask client. `as_job` means that the driver is itself a SLURM job."""

    workers: int | None = None
    site: Site | None = None
    scheduler: Any = None
    as_job: bool = False

    def start(self, campaign: Campaign, session: Path, monitor: Monitor) -> Cluster:
        if self.scheduler is not None:
            return ExistingCluster(self.scheduler, session, monitor)
        results = campaign.results
        results.logs.mkdir(exist_ok=True)
        if self.site is None:
            slots = self.workers or available_cores()
            monitor.say(f"Starting a local cluster with {words.counted(slots, 'slot')}.")
            command = [sys.executable, "-P", *scripts.worker_arguments(session, "local", slots), "--loopback"]
            return OwnCluster(WorkerProcesses({"local": command}, results.logs, monitor), LOOPBACK, session)
        site = self.site.settings
        host = host_address(site.scheduler_interface or site.interface)
        workers: Workers
        if site.mode == "allocation" and self.as_job:
            nodes = slurm.call("scontrol", "show", "hostnames", os.environ["SLURM_JOB_NODELIST"]).split()
            workers = WorkerProcesses(scripts.step_commands(site, session, nodes), results.logs, monitor)
        else:
            write_snapshot(results, "jobs", {"name": results.job_name})
            script = scripts.worker_script(site, results, campaign.file.path.resolve().parent, session)
            workers = WorkerJobs(script, site.jobs if site.mode == "jobs" else 1, results, monitor)
        return OwnCluster(workers, host, session)
