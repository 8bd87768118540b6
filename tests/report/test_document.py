"""The HTML report. The data are simulated."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest
from studies import DATA, DESIGNS, SURVIVAL, model_of

import drifttransport as dt

PAPER = "The minimax estimate of Mao, Cui and Yang"
UNTIMED = {"Risk over time", "Negative controls"}
# Runs in the browser, beside the page: its width, and each image's.
MEASURE = """<iframe src="report.html" style="width:360px;height:600px;border:0" onload="
  const page = this.contentDocument;
  const sizes = [page.documentElement.scrollWidth, ...[...page.images].map(i => i.naturalWidth)];
  document.body.textContent = JSON.stringify(sizes)"></iframe>"""


@pytest.fixture(scope="module")
def full():
    model = model_of(
        DATA.rename(index="person-{}".format), SURVIVAL, horizon=3, weights=DATA["w"].to_numpy()
    )()
    answer = model.combine(negative_controls=["score"])
    extras = {
        "answer": answer,
        "times": model.curves([1, 3]),
        "Other": model.with_outcome("y").combine(),
    }
    return answer, model.report(results=extras)


def headings(report):
    return [html.unescape(found) for found in re.findall("<h2>(.*?)</h2>", report.html)]


def test_it_holds_every_part_and_the_answers_own_numbers(full):
    answer, report = full
    assert report.omitted == {}
    assert headings(report) == [
        *("The answer", "Warnings", "Methods and results", "Flow of participants", "Table 1"),
        *("Balance and checks", "Subgroups", "Sensitivity", "Risk over time", "Negative controls"),
        *(PAPER, "Other", "Call, seed and versions"),
    ]
    page = html.unescape(report.html).replace("−", "-")
    assert answer.describe() in page and answer.summary(digits=3).answer in page
    for part in (
        "weights=<given by row>",
        "random_state=0",
        dt.__version__,
        "negative_controls=['score']",
    ):
        assert part in page
    assert "person-" not in page and "<html" not in report._repr_html_()


def test_it_needs_no_network(full):
    page = full[1].html
    assert set(re.findall(r'(?:src|href)="(\w+):', page)) == {"data"}
    assert not re.search(r"<script|<link|url\(|@import|https?:", page)


@pytest.mark.parametrize(
    ("design", "population", "omitted"),
    [
        ("covariates_only", "cohort", {PAPER}),
        ("single_arm", "trial", {PAPER}),
        ("moments", "cohort", {PAPER, "Subgroups"}),
        (
            "single_arm_moments",
            "cohort",
            {PAPER, "Subgroups", "The answer", "Methods and results", "Sensitivity"},
        ),
    ],
)
def test_it_says_why_it_leaves_a_part_out(design, population, omitted, tmp_path):
    report = DESIGNS[design](population=population)().report(tmp_path / "one.html", title="Ours")
    assert set(report.omitted) == omitted | UNTIMED and not omitted & set(headings(report))
    page = html.unescape(report.path.read_text(encoding="utf-8"))
    assert "<h1>Ours</h1>" in page and all(reason in page for reason in report.omitted.values())


def test_results_must_be_results():
    with pytest.raises(ValueError, match="results must be results"):
        model_of(DATA)().report(results=[DATA])


def test_chromium_fits_it_to_a_phone_and_prints_it(full, tmp_path):
    names = ("chromium", "chromium-browser", "google-chrome")
    browser = os.environ.get("CHROMIUM") or next(filter(None, map(shutil.which, names)), None)
    if browser is None:
        pytest.skip("needs Chromium")
    full[1].save(tmp_path / "report.html")
    (tmp_path / "frame.html").write_text(MEASURE)
    command = [
        browser,
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        "--disable-background-networking",
    ]
    command += ["--allow-file-access-from-files", f"--user-data-dir={tmp_path / 'profile'}"]

    def run(option, page):
        arguments = [*command, option, (tmp_path / page).as_uri()]
        return subprocess.run(arguments, capture_output=True, text=True, timeout=120, check=True)

    width, *images = json.loads(re.search(r"\[[\d,]+\]", run("--dump-dom", "frame.html").stdout)[0])
    assert width <= 360 and len(images) == full[1].html.count("<img") > 8 and min(images) > 0
    run(f"--print-to-pdf={tmp_path / 'report.pdf'}", "report.html")
    pages = len(re.findall(rb"/Type\s*/Page\b", (tmp_path / "report.pdf").read_bytes()))
    assert 5 < pages < 20
