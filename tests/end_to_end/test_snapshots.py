"""Every design's summaries, frames, warnings and refusals are as recorded in snapshots/.

After an intended change, run this file with DRIFTTRANSPORT_UPDATE_SNAPSHOTS=1 and read the diff.
"""

import os
from pathlib import Path

import pytest
from snapshot import differences, record, render
from studies import STUDIES

FOLDER = Path(__file__).parent / "snapshots"


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_says_what_was_recorded(name):
    path = FOLDER / f"{name}.txt"
    current = render(record(*STUDIES[name]))
    recorded = path.read_text(encoding="utf-8") if path.exists() else ""
    diff = differences(recorded, current)
    if diff and os.environ.get("DRIFTTRANSPORT_UPDATE_SNAPSHOTS") == "1":
        path.write_text(current, encoding="utf-8")
    elif diff:
        remedy = "If the change is meant, run again with DRIFTTRANSPORT_UPDATE_SNAPSHOTS=1."
        pytest.fail(f"{path.name} has changed. {remedy}\n{diff}", pytrace=False)


def test_every_snapshot_has_a_study():
    assert {path.stem for path in FOLDER.glob("*.txt")} <= set(STUDIES)


@pytest.mark.parametrize(
    ("current", "same"),
    [
        ("The effect is 1.235 in 40 rows.", True),
        ("The effect is 1.236 in 40 rows.", False),
        ("The effect is -1.234 in 40 rows.", False),
        ("The effect is 1.2 in 40 rows.", False),
        ("The effect is nan in 40 rows.", False),
        ("The effect is 1.234 in 41 rows.", False),
        ("The effect was 1.234 in 40 rows.", False),
        ("The effect is 1.234 in 40 rows.\nA note.", False),
    ],
)
def test_only_rounding_is_forgiven(current, same):
    assert (differences("The effect is 1.234 in 40 rows.", current) == "") == same
