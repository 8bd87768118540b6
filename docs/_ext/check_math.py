"""Fail if MathJax cannot typeset a built page: ``python docs/_ext/check_math.py HTML_FOLDER``.

Sphinx passes TeX through unread, so only a browser finds its errors. This needs Chromium or Chrome
on PATH, or its path in the environment variable ``CHROMIUM``.
"""

import html
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

BROWSERS = ("chromium", "chromium-browser", "google-chrome")
FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--virtual-time-budget=20000",  # wait for MathJax; idle time is skipped
    "--dump-dom",
)
FORMULA = re.compile(r'class="[^"]*\bmath notranslate')
ERROR = re.compile(r'<mjx-merror data-mjx-error="([^"]*)"')
# MathJax reports no error for an unknown command, and prints its name in red.
UNKNOWN_COMMAND = re.compile(r'<mtext mathcolor="red">(\\[^<]*)')


def find_browser() -> str | None:
    if os.environ.get("CHROMIUM"):
        return os.environ["CHROMIUM"]
    for name in BROWSERS:
        path = shutil.which(name)
        if path:
            return path
    return None


def render(browser: str, page: Path) -> str:
    """The page's HTML after its scripts have run."""
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0  # root cannot start the sandbox
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        command = [browser, *FLAGS, f"--user-data-dir={profile}"]
        if as_root:
            command.append("--no-sandbox")
        command.append(page.resolve().as_uri())
        return subprocess.check_output(
            command, stderr=subprocess.DEVNULL, encoding="utf-8", timeout=120
        )


def faults(rendered: str, formulas: int) -> list[str]:
    found = [html.unescape(message) for message in dict.fromkeys(ERROR.findall(rendered))]
    found += [f"Unknown command {name}" for name in UNKNOWN_COMMAND.findall(rendered)]
    typeset = rendered.count("<mjx-container")
    if typeset < formulas:
        found.append(f"Only {typeset} of {formulas} formulas were typeset")
    return found


def main(folder: str) -> str | None:
    """What is wrong, or None."""
    browser = find_browser()
    pages = sorted(Path(folder).glob("*.html"))
    if browser is None:
        return "Checking the formulas needs Chromium or Chrome: put it on PATH, or set CHROMIUM."
    counts = {page: len(FORMULA.findall(page.read_text(encoding="utf-8"))) for page in pages}
    if not any(counts.values()):
        return f"No page in {folder} has a formula. Build the manual first."
    found = []
    for page, formulas in counts.items():
        if formulas:
            rendered = render(browser, page)
            found += [f"{page.name}: {fault}" for fault in faults(rendered, formulas)]
    return "\n".join(found) if found else None


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
