"""Simulate from a user's own covariates."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._utils.checks import check_choice, check_gamma, resolve_seed
from ..estimation.requirements import check_shared_terms, for_the_paper
from ..exceptions import DataError
from ..formula.parsing import split_formula
from ..model import DriftTransport
from ..source import Source
from .designs import SimulatedData, extreme_ranks


def data_guided(
    model: DriftTransport, *, gamma: float = 1.5, bias: str = "up", random_state: Any = None
) -> SimulatedData:
    """Keep a model's covariates and sources, and redraw treatment and outcome.

    Treatments follow the fitted propensities and outcomes the fitted regressions, with
    Gaussian noise of each arm's residual size (or as Bernoulli draws). The simulated data so
    resemble the real ones, while confounding of strength Γ decides where the truth lies.

    Parameters
    ----------
    model : DriftTransport
        Built from a formula, on a cohort with treatments and outcomes.
    gamma : float, default 1.5
        The true Γ, which is attained.
    bias : {"up", "down"}, default "up"
        Whether confounding pushes the cohort's own estimate above the truth, or below.
    random_state : int or numpy generator, optional
        The seed.

    Returns
    -------
    SimulatedData
        The model's complete rows, with ``sim_outcome``, ``sim_treat`` and ``sim_in_trial``
        added. ``benchmark`` is the true conditional effect averaged over the cohort's rows.
    """
    gamma = check_gamma(gamma)
    down = check_choice("bias", bias, ("up", "down")) == "down"
    if not isinstance(model, DriftTransport) or model.formula is None:
        raise ValueError("data_guided needs a model from DriftTransport.from_formula.")
    study = for_the_paper(model._study, "data_guided")
    rng = np.random.default_rng(resolve_seed(random_state))
    design = study.design
    sample = design.sample
    nuisances = study.nuisances()
    check_shared_terms(study, "data_guided")
    if study.imputed:
        raise DataError("data_guided() needs one complete frame, not several imputations.")
    if not sample.known.all():
        raise DataError(
            "data_guided() needs every row's outcome; it simulates no dropout or censoring."
        )
    in_trial = sample.in_trial
    cohort_propensity = nuisances.weighting.cohort_propensity
    propensity = np.where(in_trial, nuisances.weighting.trial_propensity(), cohort_propensity)
    treated = rng.random(len(sample)) < propensity
    ranks = extreme_ranks(treated, gamma, rng)
    if not down:
        ranks = 1 - ranks
    ranks = np.where(in_trial, rng.random(ranks.shape), ranks)

    outcomes = []
    cate = nuisances.outcomes.contrast(Source.COHORT)
    sign = 1 if down else -1
    for arm in (0, 1):
        cohort_mean = nuisances.outcome(Source.COHORT, arm).values
        trial_mean = nuisances.outcome(Source.TRIAL, arm).values
        mean = np.where(in_trial, trial_mean, cohort_mean)
        if sample.levels is None:
            cells = [sample.cell(source, arm) for source in (Source.COHORT, Source.TRIAL)]
            squares = (sample.outcome - mean) ** 2
            variances = [np.average(squares[c], weights=sample.weights[c]) for c in cells]
            cohort_sd, trial_sd = np.sqrt(variances)
            outcomes.append(mean + np.where(in_trial, trial_sd, cohort_sd) * ndtri(ranks[arm]))
            density = np.exp(-(ndtri(1 / (1 + gamma)) ** 2) / 2) / np.sqrt(2 * np.pi)
            tilt = cohort_sd * (gamma - 1 / gamma) * density
        else:
            low, high = sample.levels
            chance_of_low = (high - mean) / (high - low)
            outcomes.append(np.where(ranks[arm] > chance_of_low, high, low))
            unseen_are_higher = down if arm else not down
            if unseen_are_higher:
                behind = cohort_mean - low
                ahead = high - cohort_mean
            else:
                behind = high - cohort_mean
                ahead = cohort_mean - low
            tilt = np.minimum((gamma - 1) * behind, (1 - 1 / gamma) * ahead)
        unseen = 1 - cohort_propensity if arm else cohort_propensity
        cate += sign * unseen * tilt

    data = design.frame.iloc[design.positions].assign(
        sim_outcome=np.where(treated, outcomes[1], outcomes[0]),
        sim_treat=treated.astype(int),
        sim_in_trial=in_trial.astype(int),
    )
    parts = split_formula(model.formula)
    return SimulatedData(
        data=data,
        formula=f"sim_outcome ~ sim_treat | {parts.covariates} | {parts.drift}",
        source="sim_in_trial",
        description=(
            f"Simulated treatments and outcomes on real covariates, with Gamma = {gamma:g}."
        ),
        benchmark=float(np.average(cate[sample.cohort], weights=sample.weights[sample.cohort])),
        drift=pd.Series(cate - nuisances.outcomes.contrast(Source.TRIAL), data.index),
        gamma=gamma,
        effects=pd.Series(outcomes[1] - outcomes[0], data.index),
    )
