"""A validated sample, with its names and recipes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import pandas as pd

from .._linalg import take_rows_by_role
from .._typing import Array, IntArray
from ..exceptions import Note
from ..sample import Sample
from .features import Features


@dataclass(frozen=True, eq=False)
class Design:
    """A sample, with what is needed to name it and to rebuild its columns on new data.

    Attributes
    ----------
    features : mapping
        How each of the sample's feature matrices is made.
    columns : mapping
        Unwhitened matrices: each learner's, the ``"covariates"`` and the ``"drift"`` terms.
    positions : ndarray
        The position in ``frame`` of each of the sample's rows.
    labels : mapping
        The outcome's, treatment's and other columns' names, and the treated level.
    """

    sample: Sample
    features: Mapping[str, Features]
    columns: Mapping[str, Array]
    frame: pd.DataFrame
    positions: IntArray
    labels: Mapping[str, str]
    dropped: Mapping[str, int]
    notes: tuple[Note, ...]

    def take(self, rows: IntArray) -> "Design":
        return replace(
            self,
            sample=self.sample.take(rows),
            columns=take_rows_by_role(self.columns, rows),
            positions=self.positions[rows],
        )
