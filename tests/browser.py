"""A report as Chromium sees it."""

import json
import os
import re
import shutil
import subprocess
from html import unescape

from tests.helpers import needs

# The report allows no script, so a page round it does the looking.
_LOOKER = """<iframe src="report.html" width="1100" onload="
    const page = this.contentDocument;
    document.title = JSON.stringify({
        text: page.body.innerText,
        tags: [...new Set([...page.querySelectorAll('*')].map(each => each.localName))],
        widths: [...page.images].map(image => image.naturalWidth),
        overflows: page.documentElement.scrollWidth > 1100,
    })"></iframe>"""
_QUIET = ("gpu", "quic", "background-networking", "component-update", "sync")


def open_report(project):
    """Moved away from its results first: it must need nothing else."""
    needs(shutil.which("chromium"), "Chromium")
    project.swell("report")
    folder = project.folder / "elsewhere"
    folder.mkdir(exist_ok=True)
    shutil.copy(project.results / "report.html", folder)
    (folder / "looker.html").write_text(_LOOKER)
    command = ["chromium", "--headless", "--no-first-run", *(f"--disable-{name}" for name in _QUIET)]
    command += [f"--user-data-dir={folder / 'profile'}", "--host-resolver-rules=MAP * ~NOTFOUND"]
    command += ["--no-sandbox"] * (os.geteuid() == 0)
    command += ["--allow-file-access-from-files", "--dump-dom", (folder / "looker.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=300).stdout
    page = json.loads(unescape(re.search("<title>(.*?)</title>", dom, re.S)[1]))
    assert all(page["widths"]) and not page["overflows"]
    assert len(page["widths"]) == len(list(project.results.glob("figures/*/*.png")))
    return page
