"""The named forests against scikit-learn's own: time, accuracy, and reuse across Gamma."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

import drifttransport as dt
from drifttransport.nuisance.protocols import Learner

from .harness import report, require

GAMMAS = [1, 1.2, 1.5, 2, 3, 5]
NAMED = ("forest", "lightgbm-forest")
PAPER = {"n_estimators": 350, "max_depth": 5, "min_samples_leaf": 15}
PLAIN = dt.Learners(
    outcome=RandomForestRegressor(**PAPER),
    propensity=RandomForestClassifier(**PAPER),
    sampling=RandomForestClassifier(**PAPER),
)
DRAWS = 4
# Rows, and the log odds of a 0/1 target at the covariates' centre.
CASES = {
    "outcome, 200 rows": (200, None),
    "outcome, 2,000 rows": (2000, None),
    "probability, 800 rows": (800, 0.0),
    "probability, about 400 of 20,400 rows": (20_400, -4.5),
}


def cpu(work: Callable[[], Any]) -> tuple[float, Any]:
    """Processor seconds, which other programs affect less than the clock's, and the result."""
    started = time.process_time()
    result = work()
    return time.process_time() - started, result


def model(learner: Any, split: Any = "auto") -> dt.DriftTransport:
    hiv = dt.datasets.load_hiv()
    return dt.DriftTransport.from_formula(
        hiv.formula, hiv.data, hiv.source, learner=learner, split=split, random_state=0
    )


def one_fit() -> None:
    print("One cross-fitted forest fit, 796 rows: times faster than scikit-learn's forests")
    slow, plain = cpu(partial(model(PLAIN).fit, n_boot=0, progress=False))
    for name in NAMED:
        seconds, fit = cpu(partial(model(name).fit, n_boot=0, progress=False))
        # 'forest' fits standardised data, in which near ties between splits can fall otherwise.
        agrees = abs(fit.ate - plain.ate) < 0.5  # cells, beside a standard error of about 10
        require(name != "forest" or agrees, "'forest' and scikit-learn's")
        report(name, slow / seconds, note=f"{seconds:.1f} s against {slow:.1f} s")


def further_gamma() -> None:
    print("The bounds at a further Gamma: time over the first's")
    for name in NAMED:
        fitted = model(name)
        first = cpu(partial(fitted.bounds, 1.5, progress=False))[0]
        further = cpu(partial(fitted.bounds, 2))[0]
        report(name, further / first, 0.1, most=True, note=f"{further:.2f} s against {first:.1f} s")


def draw_seconds(learner: Any, draws: int) -> float:
    path = partial(model(learner, "none").fit_path, GAMMAS, penalty=0.5, progress=False)
    path(n_boot=0)  # fits the full sample's forests, which the next call keeps
    return cpu(partial(path, n_boot=draws))[0] / draws


def table_two() -> None:
    print("The paper's Table 2 forest row, 6 Gamma: times faster per draw than scikit-learn's")
    slow = draw_seconds(PLAIN, DRAWS)
    for name, draws, goal in (("forest", DRAWS, None), ("lightgbm-forest", 8 * DRAWS, 8)):
        seconds = draw_seconds(name, draws)
        note = f"1,000 draws in {seconds / 0.06:.0f} min against {slow / 0.06:.0f} min"
        report(name, slow / seconds, goal, note=note)


def squared_error(learner: Learner, rows: int, odds: float | None, seed: int) -> float:
    """The error on new rows about the true mean, with six covariates of which three matter."""
    rng = np.random.default_rng(seed)
    x = np.c_[np.ones(rows + 5000), rng.normal(size=(rows + 5000, 6))]
    signal = 0.8 * x[:, 1] + 0.5 * np.sin(2 * x[:, 2]) + x[:, 1] * (x[:, 3] > 1) / 2
    mean = signal if odds is None else expit(odds + signal)
    y = mean + rng.normal(size=len(x)) if odds is None else 1.0 * (rng.random(len(x)) < mean)
    fit = learner.fit(x[:rows], y[:rows], np.ones(rows), binary=odds is not None, start=None)
    return float(np.mean((fit.predict(x[rows:]) - mean[rows:]) ** 2))


def accuracy() -> None:
    print("Squared error about the true mean, over 5 samples: lightgbm-forest's over forest's")
    by_scikit, by_lightgbm = [model(name)._study.spec.learners for name in NAMED]
    for label, (rows, odds) in CASES.items():
        role = "outcome" if odds is None else "sampling"
        theirs = sum(squared_error(by_scikit[role], rows, odds, seed) for seed in range(5))
        ours = sum(squared_error(by_lightgbm[role], rows, odds, seed) for seed in range(5))
        report(label, ours / theirs, note=f"{ours / theirs - 1:+.1%}")


def main() -> None:
    model("linear").fit(n_boot=0)  # imports are not timed
    one_fit()
    further_gamma()
    table_two()
    accuracy()
