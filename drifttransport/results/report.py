"""The parts that every summary shares: its heading, estimate rows and notes."""

from collections.abc import Iterable, Sequence

import numpy as np

from ..exceptions import Note
from ..fitting.review.ranges import is_risk_difference
from ..fitting.study import Study
from ..inference.bootstrap import Draws
from ..inference.intervals import normal_interval
from ..nuisance.fitted import Nuisances
from .tables import Facts, Summary, Table, interval_header, number

TRIAL_ONLY = "Trial only (no drift)"
COHORT_ONLY = "Cohort only (Gamma = 1)"


def effect_name(study: Study) -> str:
    return "Risk difference" if is_risk_difference(study.design) else "Average effect"


def heading(
    title: str, study: Study, nuisances: Nuisances, settings: Sequence[tuple[str, str]]
) -> Facts:
    """Names and sizes on the left, settings on the right."""
    design, sample, labels = study.design, study.design.sample, study.design.labels
    left = [
        ("Outcome", labels["outcome"]),
        ("Treatment", f"{labels['treatment']} = {labels['treated']}"),
    ]
    for source, rows in (("Trial", sample.trial), ("Cohort", sample.cohort)):
        treatment = sample.treatment[rows]
        left.append((f"{source} rows", f"{len(treatment):,}"))
        if not np.isnan(treatment).all():
            arms = f"{int((treatment == 1).sum()):,} / {int((treatment == 0).sum()):,}"
            left.append(("  treated / control", arms))
    left.append(("Dropped, trial / cohort", "{trial:,} / {cohort:,}".format(**design.dropped)))
    if sample.clusters is not None:
        counts = (len(np.unique(sample.clusters[rows])) for rows in (sample.trial, sample.cohort))
        left.append((f"Clusters ({labels['groups']})", "{:,} / {:,}".format(*counts)))
    if "weights" in labels:
        left.append(("Weights", labels["weights"]))
    known = "estimated" if sample.known_propensity is None else "known"
    right = [
        *settings,
        ("Learner", study.learner_label),
        ("Split", nuisances.folds.description),
        ("Trial propensity", known),
    ]
    return Facts(left, right, title)


def bootstrap_fact(draws: Draws | None) -> tuple[str, str]:
    return (
        "Bootstrap draws",
        "none" if draws is None else f"{draws.n_boot} ({draws.n_failed} failed)",
    )


def estimate_row(
    label: str, value: float, se: float, alpha: float, interval: Sequence[float] | None = None
) -> list[str]:
    interval = normal_interval(value, se, alpha) if interval is None else interval
    return [label, *map(number, (value, se, *interval))]


def estimate_table(study: Study, rows: Sequence[Sequence[str]], alpha: float) -> Table:
    header = [f"{effect_name(study)} in the cohort", "estimate", "std err"]
    return Table(rows, header + interval_header(alpha))


def assemble(tables: Sequence[Table], notes: Iterable[Note]) -> Summary:
    """Warnings come first, and are marked."""
    ordered = sorted(notes, key=lambda note: note.category is None)
    return Summary(tables, [("WARNING: " if n.category else "") + n.text for n in ordered])


class Results:
    """What every result has: its model, and the notes that its summary prints."""

    def __init__(self, model: object, study: Study, notes: Iterable[Note]) -> None:
        self.model = model
        self._study = study
        self._notes = [*study.design.notes, *notes]

    @property
    def nobs(self) -> int:
        """The number of rows used, over both sources."""
        return len(self._study.design.sample)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} on {self.nobs:,} rows; see summary()>"
