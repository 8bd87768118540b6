"""The paper's linear design, and our versions of those that it only mentions."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from .._utils.checks import check_gamma, check_integer, check_number, resolve_seed
from .._utils.typing import Array, Mask
from ..datasets.dataset import Dataset

NAMES = [f"x{j}" for j in range(1, 7)]
THETA = np.array([0.5, 0.4, 0.3, 0.2, 0.1, 0.05])
ALPHA = np.array([0.3, 0.6, -0.3, 0, 0.3, 0.15])
BETA = np.array([1.2, 0.3, 0.6, 0.9, -0.3, 0.3])
SQUARES = {"I(x1 ** 2)": 0.6, "I(x2 ** 2)": -0.3}


@dataclass(frozen=True, eq=False)
class SimulatedData(Dataset):
    """A simulated `Dataset`, whose ``benchmark`` is the true effect in the cohort.

    Attributes
    ----------
    drift : pandas.Series
        The true drift at each row.
    drift_params : pandas.Series or None
        Its coefficients, by the formula's drift columns.
    arm_drifts : pair of dict, or None
        Each arm's true drift, for ``fit_unconfounded``, where the cohort is unconfounded.
    gamma : float or None
        The true Γ, where it is finite and known.
    effects : pandas.Series
        Each row's Y(1) - Y(0).
    """

    drift: pd.Series = field(default=None, repr=False)
    drift_params: pd.Series | None = field(default=None, repr=False)
    arm_drifts: tuple[dict[str, float], dict[str, float]] | None = field(default=None, repr=False)
    gamma: float | None = None
    effects: pd.Series = field(default=None, repr=False)


def _plane(x: Array) -> Array:
    return x @ THETA


def _surface(x: Array) -> Array:
    return x @ THETA + np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] + (x[:, 3] ** 2 - 0.54) / 2


@dataclass(frozen=True)
class _Population:
    """Covariates and selection; ``index`` stands wherever the paper has X'θ."""

    index: Callable[[Array], Array] = _plane
    gaussian: bool = True
    squares: bool = False

    def covariates(self, uniform: Array) -> Array:
        if self.gaussian:
            return 0.2 + np.sqrt(0.5) * ndtri(uniform)
        return 0.2 + 2.4 * (uniform - 0.5)

    def selection(self, x: Array, u: Array) -> Array:
        log_odds = -1 - 0.2 * self.index(x)
        if self.gaussian:
            log_odds -= 0.1 * u
        return expit(log_odds)

    def coefficients(self, arm: int, strength: float = 1.0) -> dict[str, float]:
        found = dict(zip(NAMES, BETA if arm else ALPHA, strict=True))
        if self.squares:
            found |= {name: arm * value for name, value in SQUARES.items()}
        return {name: strength * float(value) for name, value in found.items()}

    def arm_drift(self, x: Array, arm: int) -> Array:
        columns = np.c_[x, x[:, :2] ** 2] if self.squares else x
        return columns @ np.array(list(self.coefficients(arm).values()))


@cache
def _cohort_means(population: _Population) -> tuple[float, float]:
    """E[Δ(X) | G = 0] and the mean drift at unit strength, by a Sobol' rule."""
    from scipy.stats import qmc

    points = qmc.Sobol(7, scramble=False).random_base2(18) + 2.0**-19
    x = population.covariates(points[:, :6])
    u = np.sqrt(0.5) * ndtri(points[:, 6])
    weights = 1 - population.selection(x, u)
    drift = population.arm_drift(x, 1) - population.arm_drift(x, 0)
    effect = 2 + 2 * population.index(x)
    return float(np.average(effect, weights=weights)), float(np.average(drift, weights=weights))


def extreme_ranks(treated: Mask, gamma: float, rng: np.random.Generator) -> Array:
    """Ranks of (Y(0), Y(1)) under the confounding of strength Γ that hides the most effect.

    A hidden binary U has likelihood ratio Γ or 1/Γ between the arms. Each arm's own rank is
    uniform, while the rank that it never shows is tilted as far as Γ allows.
    """
    tail = 1 / (1 + gamma)
    high = rng.random(len(treated)) < np.where(treated, tail, 1 - tail)
    within = rng.random((2, len(treated)))
    control_ranks = np.where(high, tail + (1 - tail) * within[0], tail * within[0])
    treated_ranks = np.where(high, 1 - tail * within[1], (1 - tail) * within[1])
    return np.array([control_ranks, treated_ranks])


def _draw(
    name: str, population: _Population, n: int, confounding: float, strength: float, seed: Any
) -> SimulatedData:
    n = check_integer("n", n, 1)
    strength = check_number("bias_strength", strength)
    rng = np.random.default_rng(resolve_seed(seed))
    x = population.covariates(rng.random((n, 6)))
    u = np.sqrt(0.5) * rng.standard_normal(n)
    index = population.index(x)
    in_trial = rng.random(n) < population.selection(x, u)
    hidden = confounding * u if population.gaussian else 0
    cohort_propensity = expit(-0.1 + 0.3 * index + 4 * hidden)
    treated = rng.random(n) < np.where(in_trial, 0.5, cohort_propensity)
    if population.gaussian:
        unconfounded = confounding == 0
        gamma = 1.0 if unconfounded else None
        trial_noise = np.sqrt(0.5) * rng.standard_normal((2, n))
        noise = np.sqrt(0.8) * rng.standard_normal((2, n)) + 2 * hidden
    else:
        unconfounded = confounding == 1
        gamma = confounding
        trial_noise = 2.4 * (rng.random((2, n)) - 0.5)
        noise = 3 * (extreme_ranks(treated, gamma, rng) - 0.5)
        noise[1] -= 1.5 * (gamma - 1) / (gamma + 1)  # so that the effect does not vary with Γ
    drifts = strength * np.array([population.arm_drift(x, arm) for arm in (0, 1)])
    outcomes = np.array([1 - index, 3 + index]) + np.where(in_trial, trial_noise, drifts + noise)

    data = pd.DataFrame(x, columns=NAMES).assign(
        treat=treated.astype(int),
        y=np.where(treated, outcomes[1], outcomes[0]),
        in_trial=in_trial.astype(int),
    )
    control_params = population.coefficients(0, strength)
    treated_params = population.coefficients(1, strength)
    effect, drift = _cohort_means(population)
    return SimulatedData(
        data=data,
        formula=f"y ~ treat | {' + '.join(NAMES)} | 0 + {' + '.join(treated_params)}",
        source="in_trial",
        description=(
            f"Simulated: the {name} design, with confounding {confounding:g} "
            f"and drift {strength:g}."
        ),
        benchmark=effect + strength * drift,
        drift=pd.Series(drifts[1] - drifts[0]),
        drift_params=pd.Series(treated_params) - pd.Series(control_params),
        arm_drifts=(control_params, treated_params) if unconfounded else None,
        gamma=gamma,
        effects=pd.Series(outcomes[1] - outcomes[0]),
    )


def linear(
    n: int, *, u_strength: float = 1.0, bias_strength: float = 1.5, random_state: Any = None
) -> SimulatedData:
    """Draw from the linear design of the paper's section 5.

    Parameters
    ----------
    n : int
        Rows over both sources; about a quarter are the trial's.
    u_strength : float, default 1
        The strength of hidden confounding; 0 for none.
    bias_strength : float, default 1.5
        The size of the drift.
    random_state : int or numpy generator, optional
        The seed.

    Returns
    -------
    SimulatedData

    Notes
    -----
    The paper's N(0, v) is read as variance v. The confounder is Gaussian, so no finite Γ
    holds unless ``u_strength`` is 0.
    """
    u_strength = check_number("u_strength", u_strength, 0)
    return _draw("linear", _Population(), n, u_strength, bias_strength, random_state)


def small_drift(n: int, *, u_strength: float = 1.0, random_state: Any = None) -> SimulatedData:
    """Draw from `linear` with a fifth of its drift."""
    return linear(n, u_strength=u_strength, bias_strength=0.3, random_state=random_state)


def nonlinear(
    n: int, *, u_strength: float = 1.0, bias_strength: float = 1.5, random_state: Any = None
) -> SimulatedData:
    """Draw as in `linear`, with every nuisance nonlinear and the drift still linear.

    X'θ becomes X'θ + sin 2x₁ + x₂x₃ + (x₄² - 0.54)/2 in the outcomes, the cohort's propensity
    and the sampling score.
    """
    u_strength = check_number("u_strength", u_strength, 0)
    return _draw("nonlinear", _Population(_surface), n, u_strength, bias_strength, random_state)


def quadratic(
    n: int, *, u_strength: float = 1.0, bias_strength: float = 1.5, random_state: Any = None
) -> SimulatedData:
    """Draw as in `linear`, with ``bias_strength`` × (0.6x₁² - 0.3x₂²) added to the drift."""
    u_strength = check_number("u_strength", u_strength, 0)
    population = _Population(squares=True)
    return _draw("quadratic", population, n, u_strength, bias_strength, random_state)


def bounded(
    n: int, *, gamma: float = 2.0, bias_strength: float = 1.5, random_state: Any = None
) -> SimulatedData:
    """Draw as in `linear`, with bounded support and a known Γ.

    Covariates and noise are uniform. A binary confounder multiplies every row's odds of
    treatment by exactly ``gamma`` or its inverse, in the way that puts the true effect on the
    upper sharp bound: the hardest case for an interval.
    """
    population = _Population(gaussian=False)
    return _draw("bounded", population, n, check_gamma(gamma), bias_strength, random_state)
