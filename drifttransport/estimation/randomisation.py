"""Check a known trial propensity against the rows that are analysed."""

from dataclasses import replace

import numpy as np
from scipy.special import logit

from .._utils.linalg import totals
from .._utils.typing import Array, IntArray
from ..findings.data import ContradictedPropensity
from ..nuisance.linear import logistic
from .estimate import upper_tail
from .study import Study

LEVEL = 0.001


def _pvalue(moment: Array, treatment: Array, known: Array, clusters: IntArray | None) -> float:
    """Test Σ moment × (A - e) = 0, with the binomial variance or the clusters' if it is larger."""
    terms = moment * (treatment - known)
    variance = float(moment**2 @ (known * (1 - known)))
    df = np.inf
    if clusters is not None:
        sums = totals(terms, np.unique(clusters, return_inverse=True)[1])
        between = len(sums) * float(sums.var(ddof=1))
        if between > 1.5 * variance:
            variance = between
            df = len(sums) - 1
    return float(2 * upper_tail(abs(terms.sum()) / np.sqrt(variance), df))


def with_checked_propensity(study: Study) -> Study:
    """The study, with a known propensity that its rows contradict estimated or recalibrated."""
    design = study.design
    sample = design.sample
    if sample.known_propensity is None:
        return study
    known = sample.known_propensity[sample.trial]
    treatment = sample.treatment[sample.trial]
    weights = sample.weights[sample.trial]
    clusters = None if sample.clusters is None else sample.clusters[sample.trial]
    centre = np.average(logit(known), weights=weights)
    varies = bool(np.ptp(known) > 0)
    features = np.ones((len(known), 1))
    if varies:
        features = np.column_stack([features, logit(known) - centre])
    pvalues = [_pvalue(weights * column, treatment, known, clusters) for column in features.T]
    if min(pvalues) * len(pvalues) >= LEVEL:
        return study
    used = None
    if varies:  # its strata may not be among the covariates, so keep their order
        index = logit(sample.known_propensity) - centre
        fit = logistic(features, treatment, weights)
        used = fit.predict(np.column_stack([np.ones(len(index)), index])).clip(1e-3, 1 - 1e-3)
    finding = ContradictedPropensity(
        stated=float(np.average(known, weights=weights)),
        seen=float(np.average(treatment, weights=weights)),
        level=LEVEL,
        recalibrated=varies,
    )
    sample = replace(sample, known_propensity=used)
    design = replace(design, sample=sample, findings=(*design.findings, finding))
    return replace(study, design=design)
