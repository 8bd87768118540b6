"""Which rows a method can use, and whether their arms suffice."""

from dataclasses import replace

import numpy as np

from .._checks import plural
from ..exceptions import DataError, Note
from ..nuisance.fitted import ARMS
from .study import Study


def check_arms(study: Study, trial: bool) -> None:
    source, labels = "trial" if trial else "cohort", study.design.labels
    for arm, name in enumerate(ARMS):
        count = int(study.design.sample.cell(trial, arm).sum())
        if count < 2:
            raise DataError(
                f"The {source} has {plural(count, f'{name} row')} in column "
                f"{labels['treatment']!r} (treated is {labels['treated']}); each arm needs "
                "more. Check treated=, any subset, and the rows dropped as missing."
                + ("" if trial else " fit_known_drift() needs no cohort arms.")
            )
        if study.design.sample.clusters_in(trial, arm) < 2:
            raise DataError(
                f"The {source}'s {name} rows are all one cluster of {labels['groups']!r}, so "
                "the effect cannot be told from that cluster's own. Each arm needs several."
            )


def has_cohort_responses(study: Study) -> bool:
    sample = study.design.sample
    return all(np.isfinite(sample.outcome[sample.cell(False, a)]).sum() > 1 for a in (0, 1))


def complete(study: Study, method: str) -> Study:
    """The study without the cohort's rows that lack an outcome or treatment."""
    design, sample = study.design, study.design.sample
    gaps = {"outcome": np.isnan(sample.outcome), "treatment": np.isnan(sample.treatment)}
    lacking = [
        f"{role} {design.labels[role]!r}" for role, gap in gaps.items() if gap[sample.cohort].all()
    ]
    if lacking:
        raise DataError(
            f"{method}() needs the cohort's {' and '.join(lacking)}, which no cohort row "
            "has. With covariates only, use fit_known_drift() and diagnostics()."
        )
    rows = np.flatnonzero(~(gaps["outcome"] | gaps["treatment"]))
    lost = len(sample) - len(rows)
    if lost:
        note = Note(
            f"Dropped {plural(lost, 'cohort row')} with no outcome or treatment, so the "
            "effect is that among the other cohort rows. fit_known_drift() keeps them."
        )
        dropped = {**design.dropped, "cohort": design.dropped["cohort"] + lost}
        design = replace(design.take(rows), dropped=dropped, notes=(*design.notes, note))
        study = replace(study, design=design, _nuisances={}, _bounds={})
    check_arms(study, trial=False)
    if np.ptp(study.design.sample.outcome[study.design.sample.cohort]) == 0:
        raise DataError(
            f"The outcome {design.labels['outcome']!r} is constant in the cohort. If that is "
            "a placeholder, set it to NaN and use fit_known_drift()."
        )
    return study
