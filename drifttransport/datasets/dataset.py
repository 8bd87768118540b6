"""What every loader returns."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd


@dataclass(frozen=True, eq=False)
class Dataset:
    """A frame, with what is needed to analyse it.

    Attributes
    ----------
    data : pandas.DataFrame
        The rows.
    formula : str
        A formula for them.
    source : str
        The column that is 1 in the trial and 0 in the cohort.
    description : str
        Where the data come from, and what in them is real.
    benchmark, benchmark_se : float or None
        The cohort's true or experimental effect where known, and the latter's error.
    groups : str or None
        The column of clusters, if there are any.
    horizon : float or None
        A horizon for a time to event, in the units of its times.
    cohort_only : str or None
        Terms that are measured in the cohort alone.
    labels, value_labels : dict
        Text for the columns and their values, as `DriftTransport.from_formula` takes it.
    """

    data: pd.DataFrame = field(repr=False)
    formula: str
    source: str
    description: str
    benchmark: float | None = None
    benchmark_se: float | None = None
    groups: str | None = None
    horizon: float | None = field(default=None, kw_only=True)
    cohort_only: str | None = field(default=None, kw_only=True)
    labels: dict[str, str] = field(default_factory=dict, kw_only=True, repr=False)
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict, kw_only=True, repr=False)
