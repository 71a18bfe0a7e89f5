"""`swell submit`: check all that can be checked while the user is still there, then queue the driver."""

import shlex
import time

from orchestrator.campaign.campaign import Campaign
from orchestrator.cluster import scripts, slurm, submission
from orchestrator.cluster.site import Site
from orchestrator.cluster.site_check import check_site, try_setup
from orchestrator.driver import Options, prepare_submission
from orchestrator.errors import SwellError
from orchestrator.monitor import Display
from orchestrator.status import campaign_status

_PAUSES_SECONDS = (1.0, 1.5, 2.5, 3.0)


def job_scripts(campaign: Campaign, site: Site, options: Options) -> dict[str, str]:
    path, results = campaign.file.path.resolve(), campaign.results
    until = [f"--until={campaign.stage(options.until, '--until').name}"] if options.until else []
    texts = {"driver": scripts.driver_script(site.settings, site.file.path, results, path, until)}
    if site.settings.mode == "jobs":
        title = f"each of {site.settings.jobs} worker job(s), submitted by the driver"
        texts[title] = scripts.worker_script(
            site.settings, results, path.parent, results.driver / "session-ID"
        )
    else:
        steps = scripts.step_commands(site.settings, results.driver / "session-ID", ["NODE"])
        texts["the worker that the driver starts on each node"] = f"# {shlex.join(steps['NODE'])}\n"
    return texts


def submit_campaign(campaign: Campaign, site: Site, options: Options, display: Display) -> None:
    check_site(site, campaign, with_driver=True)
    if problem := try_setup(site, campaign.file.path.resolve().parent):
        display.message("warning", problem)
    if not prepare_submission(campaign, options, display):
        display.message("info", f"Nothing to do. Results: {campaign.results.store}")
        return
    try:
        job = submission.submit_driver(campaign.results, job_scripts(campaign, site, options)["driver"])
    except slurm.SlurmError as error:
        submission.close_submission(campaign.results)
        raise SwellError(f"sbatch refused the driver's job: {error}") from None
    display.message("info", f"Submitted the driver as job {job}.")
    # A job that fails at once should do so in front of the user.
    for pause in _PAUSES_SECONDS:
        time.sleep(pause)
        status = campaign_status(campaign.file, campaign.results)
        if status["state"] == "failed":
            raise SwellError(status["error"])
        if status["driver"] or status["state"] != "running":
            break
    if status["waiting"]:
        display.message("info", f"Waiting for {status['waiting']}.")
    display.message(
        "info", "You can log out. `swell status --watch` follows it, and `swell cancel` stops it."
    )
