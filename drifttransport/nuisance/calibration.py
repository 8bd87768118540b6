"""Calibration weights, also known as entropy balancing and matching-adjusted comparison."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import logsumexp, softmax

from .._utils.linalg import column_sizes, gram, inverse_root, select_rows
from .._utils.text import listing
from .._utils.typing import Array, IntArray
from ..exceptions import DataError
from .linear import LinearFit, LinearLearner

_BALANCED = 1e-6  # in SDs


def calibrate(columns: Array, weights: Array, means: Array, names: Sequence[str]) -> Array:
    """λ such that weights × exp(λ'columns) give the columns these means.

    It minimises log Σ weight × exp(λ'(column - mean)), which is convex, and has no minimum if no
    weights can reach the means.
    """
    from scipy.optimize import minimize

    gaps = columns - means
    weights = weights / weights.sum()
    moment = gram(gaps, weights)
    sizes = column_sizes(moment)
    root = inverse_root(moment / np.outer(sizes, sizes), 1e-13) / sizes[:, None]
    white = gaps @ root
    logs = np.log(weights)

    @lru_cache(maxsize=1)
    def evaluate(point: tuple[float, ...]) -> tuple[float, Array, Array]:
        index = logs + white @ point
        total = float(logsumexp(index))
        shares = np.exp(index - total)
        gradient = shares @ white
        hessian = gram(white, shares) - np.outer(gradient, gradient)
        return total, gradient, hessian

    point = np.zeros(root.shape[1])
    if len(point):
        settings = {"gtol": 1e-11, "maxiter": 60}
        point = minimize(
            lambda x: evaluate(tuple(x))[:2],
            point,
            method="trust-exact",
            jac=True,
            hess=lambda x: evaluate(tuple(x))[2],
            options=settings,
        ).x
    left = np.abs(softmax(logs + white @ point) @ gaps) / sizes
    if left.max(initial=0) > _BALANCED:
        outside = (gaps.min(axis=0) > 0) | (gaps.max(axis=0) < 0)
        culprits = np.flatnonzero(outside if outside.any() else left > left.max() / 2)
        named = dict.fromkeys(names[j] for j in culprits.tolist())
        raise DataError(
            "No weights on these rows can match the target in "
            f"{listing(named)}: its values lie outside what "
            "the rows span, alone or together with the other covariates. Check the units and the "
            "coding; otherwise the data cannot speak for this target."
        )
    return np.asarray(root @ point)


@dataclass(frozen=True, eq=False)
class CalibrationLearner(LinearLearner):
    """A logistic model whose odds weights balance its columns exactly. ``names`` are theirs."""

    names: tuple[str, ...] = ()

    def fit(
        self, features: Array, target: Array, weights: Array, *, binary: bool, start: Array | None
    ) -> LinearFit:
        assert self.rotation is not None
        to_columns = np.linalg.inv(self.rotation)[:, 1:]
        own, own_weights = select_rows(target == 1, features, weights)
        others = weights * (target != 1)
        means = others @ features / others.sum() @ to_columns
        slopes = to_columns @ calibrate(own @ to_columns, own_weights, means, self.names[1:])
        # The intercept makes the two groups' total weights agree.
        log_excess = logsumexp(own @ slopes, b=own_weights) - np.log(others.sum())
        slopes[0] -= log_excess / own[0, 0]
        return LinearFit(-slopes, logistic=True)

    def without(self, positions: IntArray) -> tuple["CalibrationLearner", Array]:
        plain, span = super().without(positions)
        names = tuple(name for j, name in enumerate(self.names) if j not in positions)
        return CalibrationLearner(plain.rotation, names), span
