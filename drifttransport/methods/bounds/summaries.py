"""What follows from estimates that are known only by their values and errors."""

from functools import partial

import numpy as np

from ...estimation.estimate import PointEstimate
from ...estimation.scales import DIFFERENCE, EffectScale
from .inference import CombinedInference, WidenedInference
from .joint import Bounds
from .profile import Covariance2x2


def from_one_estimate(
    point: PointEstimate, max_drift: float, effect: EffectScale = DIFFERENCE
) -> WidenedInference:
    return WidenedInference(point, effect, max_drift, 1.0)


def _at_any_gamma(bounds: Bounds, _: float) -> Bounds:
    return bounds


def from_two_estimates(
    trial: PointEstimate,
    cohort: PointEstimate,
    half_width: float | None,
    max_drift: float,
    *,
    shared: float = 0.0,
) -> CombinedInference:
    """The cohort's bounds lie ``half_width`` either side of it, and δ limits the trial's error.

    With None it comes from external controls, whose error δ limits. ``shared`` is the covariance.
    """
    pair = Covariance2x2.of(trial.se**2, cohort.se**2, shared)
    bounds = Bounds(
        gamma=np.nan,
        max_r2=None,
        trial=trial,
        cohort=cohort,
        lower=cohort._replace(value=cohort.value - (half_width or 0)),
        upper=cohort._replace(value=cohort.value + (half_width or 0)),
        pairs=(pair, pair, pair),
        bias_correction=(0.0, 0.0),
        arms=np.empty((0, 2)),
        drift_shares=(0.0, 1.0) if half_width is None else (1.0, 0.0),
    )
    return CombinedInference(
        bounds=bounds,
        effect=DIFFERENCE,
        max_drift=max_drift,
        bounds_at=partial(_at_any_gamma, bounds),
        uses_gamma=half_width is not None,
    )
