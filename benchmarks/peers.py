"""What the package is timed, and tested, against."""

import numpy as np
import pandas as pd

from drifttransport.methods.minimax.solver.problem import Program


def aipsw(data: pd.DataFrame, outcome: str, treatment: str, source: str, covariates: str) -> float:
    """zEpid's AIPSW, set up to equal the no-drift baseline."""
    from zepid.causal.generalize import AIPSW

    # zEpid fits its treatment model on every row that has a treatment.
    data = data.assign(**{treatment: data[treatment].where(data[source] == 1)})
    fit = AIPSW(data, treatment, outcome, source, generalize=False)
    fit.sampling_model(covariates, stabilized=False, print_results=False)
    fit.treatment_model(covariates, stabilized=False, print_results=False)
    kind = "binary" if data[outcome].isin([0, 1]).all() else "normal"
    fit.outcome_model(f"{treatment} * ({covariates})", outcome_type=kind, print_results=False)
    fit.fit()
    return float(fit.risk_difference)


def adam(program: Program, target: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """The paper's optimiser: 400 projected Adam steps at a learning rate of 0.02."""
    point, mean, square = np.zeros((3, program.basis.shape[1]))
    for step in range(1, 401):
        residual = target - program.basis @ point
        worst = program.weights * (residual + np.copysign(radius, residual))
        gradient = 2 * (program.ridge * point - worst @ program.basis)
        gradient += program.lasso * np.sign(point)
        mean = 0.9 * mean + 0.1 * gradient
        square = 0.999 * square + 0.001 * gradient**2
        move = mean / (1 - 0.9**step) / (np.sqrt(square / (1 - 0.999**step)) + 1e-8)
        point = (point - 0.02 * move).clip(-program.bound, program.bound)
    return point
