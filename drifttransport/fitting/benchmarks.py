"""Yardsticks for Γ from the measured covariates."""

import pandas as pd

from .._typing import Array
from ..design.features import whiten
from ..estimators.sensitivity import BENCHMARK_LEVELS, benchmark
from .study import Study


def _odds_ratios(study: Study) -> dict[str, Array]:
    """For each term of the cohort propensity, the odds ratios of leaving it out."""
    features, columns = study.design.features["propensity"], study.design.columns["propensity"]
    found = {}
    for term, positions in features.term_columns.items():
        # A constant in a term's place leaves a pipeline the columns that it expects.
        remaining = columns.copy(order="F")
        remaining[:, positions] = columns[:, positions].mean(axis=0)
        remaining = whiten(remaining) if features.whitened else remaining
        found[term] = benchmark(study.nuisances(), remaining)
    return found


def benchmark_frame(study: Study) -> pd.DataFrame:
    columns = ["max" if level == 1 else f"{level:.0%}" for level in BENCHMARK_LEVELS]
    frame = pd.DataFrame.from_dict(
        _odds_ratios(study), orient="index", columns=columns, dtype=float
    )
    return frame.sort_values("95%", ascending=False)
