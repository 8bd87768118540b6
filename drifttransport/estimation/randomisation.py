"""Check a known trial propensity against the rows that are analysed."""

from dataclasses import replace

import numpy as np
from scipy.special import logit

from .._utils.linalg import totals
from .._utils.typing import Array, IntArray
from ..exceptions import CalibrationWarning
from ..findings.base import Note
from ..nuisance.linear import logistic
from .estimate import upper_tail
from .study import Study

LEVEL = 0.001


def _pvalue(moment: Array, treatment: Array, known: Array, clusters: IntArray | None) -> float:
    """Test Σ moment × (A - e) = 0, with the binomial variance or the clusters' if it is larger."""
    terms = moment * (treatment - known)
    variance, df = moment**2 @ (known * (1 - known)), np.inf
    if clusters is not None:
        sums = totals(terms, np.unique(clusters, return_inverse=True)[1])
        if (between := len(sums) * sums.var(ddof=1)) > 1.5 * variance:
            variance, df = between, len(sums) - 1
    return float(2 * upper_tail(abs(terms.sum()) / np.sqrt(variance), df))


def with_checked_propensity(study: Study) -> Study:
    """The study, with a known propensity that its rows contradict estimated or recalibrated."""
    design, sample = study.design, study.design.sample
    if sample.known_propensity is None:
        return study
    known, treatment, weights = (
        values[sample.trial]
        for values in (sample.known_propensity, sample.treatment, sample.weights)
    )
    clusters = None if sample.clusters is None else sample.clusters[sample.trial]
    centre, varies = np.average(logit(known), weights=weights), np.ptp(known) > 0
    features = np.column_stack([np.ones(len(known)), logit(known) - centre])[:, : 1 + varies]
    pvalues = [_pvalue(weights * column, treatment, known, clusters) for column in features.T]
    if min(pvalues) * len(pvalues) >= LEVEL:
        return study
    used, action = None, "It was estimated from the covariates instead."
    if varies:  # its strata may not be among the covariates, so keep their order
        index = logit(sample.known_propensity) - centre
        fit = logistic(features, treatment, weights)
        used = fit.predict(np.column_stack([np.ones(len(index)), index])).clip(1e-3, 1 - 1e-3)
        action = "It was recalibrated to those rows."
    stated, seen = (np.average(values, weights=weights) for values in (known, treatment))
    text = (
        f"The trial's analysed rows contradict trial_propensity (p < {LEVEL:g}): it averages "
        f"{stated:.3g}, and {seen:.1%} of them are treated. {action} Check its values and "
        "treated=; for dropout in one arm, pass missing='weight'."
    )
    findings = (*design.findings, Note(text, CalibrationWarning))
    return replace(
        study,
        design=replace(design, sample=replace(sample, known_propensity=used), findings=findings),
    )
