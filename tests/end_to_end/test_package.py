import inspect
import re
import subprocess
import sys
from pathlib import Path

import drifttransport as dt
from drifttransport import example

ROOT = Path(__file__).parents[2]
README = (ROOT / "README.md").read_text(encoding="utf-8")
SHOWN = set("".join(re.findall(r"```text\n(.*?)```", README, re.DOTALL)).splitlines()) - {"..."}


def test_heavy_libraries_are_imported_only_when_used():
    script = (
        "import sys, drifttransport as dt; d = dt.datasets.load_hiv();"
        "dt.DriftTransport.from_formula(d.formula, d.data, d.source)"
        ".fit(1.5, n_boot=3, solver='pivot').summary();"
        "print(*{'cvxpy', 'sklearn', 'matplotlib', 'distributed'} & set(sys.modules))"
    )
    found = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert found.stdout.strip() == ""


def test_example_prints_what_the_readme_shows(capsys, tmp_path):
    example.main(["--plot", str(tmp_path / "path.png"), "--report", str(tmp_path / "r.html")])
    printed = capsys.readouterr().out.splitlines()
    assert len(SHOWN) > 8 and set(printed) >= SHOWN
    assert (tmp_path / "path.png").stat().st_size > 10_000
    assert printed[-1].endswith("r.html") and "10.9" in (tmp_path / "r.html").read_text("utf-8")


def test_readme_code_prints_what_it_shows(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("".join(re.findall(r"```python\n(.*?)```", README, re.DOTALL)), {})
    assert set(capsys.readouterr().out.splitlines()) >= SHOWN
    assert (tmp_path / "report.html").exists()


def test_fit_and_fit_path_take_the_same_keyword_only_options():
    fit, path = (
        inspect.signature(f).parameters for f in (dt.DriftTransport.fit, dt.DriftTransport.fit_path)
    )
    options = list(fit.values())[2:]
    assert options == list(path.values())[2:]
    assert all(option.kind is option.KEYWORD_ONLY for option in options)


def test_the_oldest_pins_are_the_declared_lower_limits():
    def limits(name, sign):
        found = re.findall(rf"^\s*([\w-]+){sign}([\d.]+)$", (ROOT / name).read_text(), re.MULTILINE)
        return {package: re.sub(r"(\.0)+$", "", version) for package, version in found}

    declared = limits("setup.cfg", ">=")
    assert len(declared) > 10 and declared == limits(".ci/oldest.txt", "==")
