"""A whole analysis with imputed covariates, against the time spent in its imputer."""

import time
from typing import Any
from unittest.mock import patch

import numpy as np

from drifttransport.data import imputer

from .harness import report, require
from .pipeline import model, simulated

IMPUTATIONS = 20


def main() -> None:
    print(f"{IMPUTATIONS} imputations, 5,000 rows, gaps in 3 covariates: time over the imputer's")
    data = simulated(5000)
    draw = imputer.draw_missing
    spent = []
    model(data).combine().summary()  # imports are not timed
    gappy = ["x1", "x2", "x3"]
    data[gappy] = data[gappy].mask(np.random.default_rng(0).random((len(data), 3)) < 0.2)

    def clocked(*arguments: Any) -> Any:
        started = time.process_time()
        drawn = draw(*arguments)
        spent.append(time.process_time() - started)
        return drawn

    for label, limits in (("combine(gamma, max_drift)", (2, 2)), ("combine()", ())):
        spent.clear()
        started = time.process_time()
        with patch.object(imputer, "draw_missing", clocked):
            fitted = model(data, missing="impute", n_imputations=IMPUTATIONS)
            fitted.combine(*limits, progress=False).summary()
        whole = time.process_time() - started
        require(len(spent) == 4 * IMPUTATIONS, "one draw for each source, arm and imputation")
        report(f"from_formula, {label}, summary()", whole / sum(spent), note=f"{whole:.2f} s")
