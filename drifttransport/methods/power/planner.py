"""Check a plan, and solve for the trial's size."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from ..._utils.checks import (
    check_alpha,
    check_flag,
    check_gamma,
    check_integer,
    check_max_r2,
    check_number,
)
from ..combined.limits import CONVENTIONAL_PAIR
from .chances import PlannedStudy, Setting
from .results import PowerResults, rejecting

SMALLEST = 20
LARGEST = 1_000_000


def _each(given: Any) -> list[Any]:
    values = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    return values or [None]


def _least_size(power_at: Callable[[int], float], wanted: float) -> int | None:
    """The smallest trial with the ``wanted`` power, or None if none has it."""
    from scipy.optimize import brentq

    shortfall = cache(lambda size: wanted - power_at(size))
    sizes = np.geomspace(SMALLEST, LARGEST, 8).round().astype(int).tolist()
    enough = next((size for size in sizes if shortfall(size) <= 0), None)
    if enough in (None, SMALLEST):
        return enough
    assert enough is not None
    before = sizes[sizes.index(enough) - 1]
    size = round(brentq(lambda x: shortfall(round(x)), before, enough, xtol=0.5))
    while shortfall(size) > 0:
        size += 1
    while shortfall(size - 1) <= 0:
        size -= 1
    return size


def _check_outcome(effect: Any, sd: Any, risk: Any) -> tuple[float, float | None, float | None]:
    effect = check_number("effect", effect)
    if (sd is None) == (risk is None):
        raise ValueError("Give the outcome's sd, or the controls' risk, but not both.")
    if risk is None:
        return effect, check_number("sd", sd, 0, strict=True), None
    risk = check_number("risk", risk, 0, 1, strict=True)
    if not 0 < risk + effect < 1:
        raise ValueError(
            f"effect is a risk difference, so the treated arm's risk would be {risk + effect:g}. "
            "Give one that leaves it between 0 and 1; for a ratio r, that is risk * (r - 1)."
        )
    return effect, None, risk


def _check_allocation(allocation: Any, *, external_controls: bool) -> float:
    if check_number("allocation", allocation, 0, strict=True) != 1:
        return check_number("allocation", allocation, 0, 1, strict=True)
    if not external_controls:
        raise ValueError("A single-arm trial, with allocation=1, needs external_controls=True.")
    return 1.0


def power(
    effect: float,
    *,
    sd: float | None = None,
    risk: float | None = None,
    n_trial: int | Sequence[int] | None = None,
    n_cohort: int,
    external_controls: bool = False,
    max_drift: float,
    true_drift: float | Sequence[float] = 0,
    true_bias: float | Sequence[float] = 0,
    power: float | None = None,
    allocation: float = 0.5,
    cohort_allocation: float = 0.5,
    gamma: float | None = None,
    max_r2: float | None = None,
    strict: bool | None = None,
    alpha: float = 0.05,
) -> PowerResults:
    """Plan a trial that will be combined with a cohort, or will borrow controls.

    It gives the power, type I error and coverage of ``combine``'s interval for a difference, with
    no simulation.

    Parameters
    ----------
    effect : float
        The true difference, treated minus control, in the target population.
    sd, risk : float, optional
        One of them: the outcome's SD after the covariates, or the controls' risk.
    n_trial : int or sequence of int, optional
        The trial's size, over both arms.
    n_cohort : int
        The cohort's size. If its covariates differ from the trial's, give effective sizes.
    external_controls : bool, default False
        Whether the cohort is all controls, and the effect is the trial's.
    max_drift : float
        The limit δ, as in ``combine``.
    true_drift : float or sequence of float, default 0
        The cohort's effect minus the trial's or, with external controls, their mean minus that of
        the trial's controls.
    true_bias : float or sequence of float, default 0
        What hidden confounding adds to the cohort's estimate.
    power : float, optional
        In place of ``n_trial``: find the smallest trial with this power at every true drift and
        bias given.
    allocation, cohort_allocation : float, default 0.5
        The treated share of the trial, and of the cohort. A single-arm trial has 1.
    gamma, max_r2, strict : optional
        As in ``combine``. Without ``gamma`` it is the least default, Γ = 1.5 with R² = 0.1.
    alpha : float, default 0.05
        The two-sided level.

    Returns
    -------
    PowerResults

    Examples
    --------
    >>> plan = dt.power(0.3, sd=1, power=0.8, n_cohort=1000, external_controls=True, max_drift=0.03)
    >>> plan.n_trial < plan.n_trial_alone
    True
    """
    effect, sd, risk = _check_outcome(effect, sd, risk)
    external = check_flag("external_controls", external_controls)
    drifts = [check_number("true_drift", value) for value in _each(true_drift)]
    biases = [check_number("true_bias", value) for value in _each(true_bias)]
    if external and (any(biases) or gamma is not None or max_r2 is not None):
        raise ValueError(
            "With external controls, max_drift and true_drift cover every difference between the "
            "sources. Leave out gamma, max_r2 and true_bias."
        )
    if strict is None:
        strict = external or gamma is not None
    if gamma is None:
        gamma = CONVENTIONAL_PAIR[0]
        max_r2 = CONVENTIONAL_PAIR[1] if max_r2 is None else max_r2
    setting = Setting(
        effect=effect,
        sd=sd,
        risk=risk,
        n_cohort=check_integer("n_cohort", n_cohort, 10),
        external_controls=external,
        allocation=_check_allocation(allocation, external_controls=external),
        cohort_allocation=check_number("cohort_allocation", cohort_allocation, 0, 1, strict=True),
        gamma=check_gamma(gamma),
        max_r2=check_max_r2(max_r2),
        max_drift=check_number("max_drift", max_drift, 0),
        strict=check_flag("strict", strict),
        alpha=check_alpha(alpha),
    )
    if (n_trial is None) == (power is None):
        raise ValueError("Give n_trial, or the power to solve for, but not both.")
    if power is None:
        least = max(4, math.ceil(2 / setting.allocation))
        sizes = [check_integer("n_trial", size, least) for size in _each(n_trial)]
        return PowerResults(setting, sizes, drifts, biases)
    wanted = check_number("power", power, setting.alpha, 1, strict=True)
    if effect == 0:
        raise ValueError("No trial has power against an effect of 0. Give the effect to detect.")
    reach = max(map(abs, drifts)) + max(map(abs, biases))

    def combined(size: int) -> float:
        study = PlannedStudy(setting, size, reach)
        chances = (study.chances(drift, bias, -effect) for drift in drifts for bias in biases)
        return min(rejecting(own, effect) for own in chances)

    def alone(size: int) -> float:
        study = PlannedStudy(setting, size, reach)
        return min(rejecting(study.trial_chances(drift, -effect), effect) for drift in drifts)

    found = _least_size(combined, wanted)
    return PowerResults(
        setting,
        [found or LARGEST],
        drifts,
        biases,
        wanted=wanted,
        n_trial=found,
        n_trial_alone=None if setting.is_single_arm else _least_size(alone, wanted),
    )
