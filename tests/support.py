"""A small simulated frame, and shorthand for fitting it."""

import numpy as np
import pandas as pd
import patsy
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import drifttransport as dt

FORMULA = "y ~ treat | age + flag + site"


def tolerates(*categories):
    """Let a test raise these warnings of ours. Any other fails it."""
    return pytest.mark.filterwarnings(*(f"ignore::drifttransport.{name}" for name in categories))


def logistic_model(penalty=1e-12, **options):
    """scikit-learn's logistic regression, which renamed its penalty in version 1.10."""
    is_renamed = "alpha" in LogisticRegression().get_params()
    return LogisticRegression(**{"alpha": penalty} if is_renamed else {"C": 1 / penalty}, **options)


def converted(convert, *arguments, **options):
    """Call a conversion of pandas' with NaN read as missing, which a future option turns off."""
    if "distinguish_nan_and_na" not in dir(getattr(pd.options, "future", None)):
        return convert(*arguments, **options)
    with pd.option_context("future.distinguish_nan_and_na", False):
        return convert(*arguments, **options)


def simulated(n=600, seed=0):
    rng = np.random.default_rng(seed)
    age, flag = rng.integers(20, 70, n), rng.integers(2, size=n)
    site = rng.choice(["east", "north", "west"], n)
    in_trial = (rng.random(n) < expit(0.02 * (45 - age) - 0.3 * flag)).astype(int)
    treat = (rng.random(n) < np.where(in_trial, 0.5, expit(0.03 * (age - 45)))).astype(int)
    effect = 2 + 0.04 * (age - 45) + (1 - in_trial) * 0.5
    y = 10 + 0.1 * age + flag + (site == "west") + treat * effect + rng.normal(0, 1.5, n)
    columns = {"y": y, "treat": treat, "age": age, "flag": flag, "site": site}
    return pd.DataFrame({**columns, "in_trial": in_trial})


def build(data, formula=FORMULA, source="in_trial", **options):
    options = {"random_state": 0, "eval_env": 1, **options}
    return dt.DriftTransport.from_formula(formula, data, source, **options)


def scaled_weights(data, column="w"):
    """Weights that average one in each source, as a model scales them."""
    return data[column] / data.groupby("in_trial")[column].transform("mean")


def whole_weights(data, seed=0):
    """Weights of 1 to 3 that average 2 in both sources, and so are the same as repeated rows."""
    rng = np.random.default_rng(seed)
    return (
        data.groupby("in_trial")["in_trial"]
        .transform(
            lambda rows: rng.permutation(
                np.r_[[1, 3] * (len(rows) // 3), [2] * len(rows)][: len(rows)]
            )
        )
        .astype(int)
    )


def estimates(model):
    """The point estimate of every estimator that no random fold affects."""
    bounds = model.bounds(1.5)
    return np.array(
        [
            model.fit_known_drift().ate,
            model.fit(1.5, n_boot=0).ate,
            model.fit(1.5, pseudo_outcome="augmented", n_boot=0).ate,
            model.fit_unconfounded(n_boot=0).ate,
            model.fit_unconfounded((0, 0)).ate,
            bounds.lower,
            bounds.upper,
        ]
    )


def answers(model):
    """The estimates, and two of their errors."""
    return np.r_[estimates(model), model.fit_known_drift().ate_se, model.bounds(1.5).upper_se]


def text(results, **options):
    """A summary on one line, so that wrapping does not matter."""
    return " ".join(str(results.summary(**options)).split())


def contributions(fit, weights, imbalance):
    """Each row's l × HC2 residual, for a statsmodels OLS fit whose residuals have those weights.

    ``imbalance`` is the cohort's mean row of the design, less the weighted sum of the fit's rows.
    """
    loading = weights + fit.model.exog @ fit.normalized_cov_params.to_numpy() @ imbalance
    return loading * fit.resid / np.sqrt(1 - fit.get_influence().hat_matrix_diag)


def aipw_error(data, terms, arms, effect):
    """The error of weighted residuals plus the mean ``effect``, from (fit, weights) by arm."""
    cohort = data["in_trial"] == 0
    centre = patsy.dmatrix(terms, data)[cohort].mean(axis=0)
    influence = ((effect - effect[cohort].mean()) * cohort) / np.sqrt(
        cohort.sum() * (cohort.sum() - 1)
    )
    for sign, (fit, weights) in zip((-1, 1), arms, strict=True):
        weights = weights[fit.resid.index] / cohort.sum()
        terms = contributions(fit, weights, centre - weights.to_numpy() @ fit.model.exog)
        influence = influence.add(sign * terms, fill_value=0)
    return np.sqrt(influence @ influence)
