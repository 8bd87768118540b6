"""Each estimator's error against an experimental benchmark, on STAR and on the WSC study."""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import drifttransport as dt

GAMMAS = (1, 1.5, 2, 3)
WSC_FORMULA = (
    "mathPost ~ mathGrp | mathPre + vocabPre + logAge + female + white + collegeD + calc "
    "+ mathLike + AMAS"
)
WSC_TRIAL_ROWS = 550


def errors(model: dt.DriftTransport, benchmark: float) -> Iterator[dict]:
    yield {"estimator": "trial only", "error": model.fit_known_drift().ate - benchmark}
    both = model.fit_unconfounded(n_boot=0)
    yield {"estimator": "cohort only", "error": both.cohort_ate - benchmark}
    yield {"estimator": "unconfounded (3.2)", "error": both.ate - benchmark}
    for name, pseudo in (("published minimax", "ipw"), ("augmented minimax", "augmented")):
        for fit in model.fit_path(GAMMAS, pseudo_outcome=pseudo, n_boot=0):
            error, flagged = fit.ate - benchmark, float(fit.outside_bounds)
            yield {"estimator": name, "gamma": fit.gamma, "error": error, "warned": flagged}
    for gamma in GAMMAS:
        bounds = model.bounds(gamma)
        low, high = bounds.conf_int()
        error, holds = bounds.anchored - benchmark, float(low <= benchmark <= high)
        yield {"estimator": "anchored", "gamma": gamma, "error": error, "interval holds it": holds}


def table(rows: list[dict]) -> pd.DataFrame:
    frame = pd.DataFrame(rows).assign(
        gamma=lambda f: f["gamma"].map("{:g}".format).replace("nan", "")
    )
    groups = frame.groupby(["estimator", "gamma"], sort=False)
    summary = groups.mean().rename(columns={"error": "mean error"})
    summary.insert(1, "RMSE", groups["error"].apply(lambda e: np.sqrt((e**2).mean())))
    return summary


def star() -> tuple[str, pd.DataFrame]:
    data = dt.datasets.load_star()
    model = dt.DriftTransport.from_formula(data.formula, data.data, data.source, groups=data.groups)
    title = f"STAR: benchmark {data.benchmark:.2f} (SE {data.benchmark_se:.2f})"
    return title, table(list(errors(model, data.benchmark))).drop(columns="RMSE")


def wsc(path: Path, splits: int) -> tuple[str, pd.DataFrame]:
    """A random trial; the cohort is those of the rest who were given what they chose."""
    data = pd.read_csv(path)
    baseline = " + ".join(data.loc[:, "female":"mathPre"].columns)
    experiment = smf.ols(f"mathPost ~ mathGrp + {baseline}", data).fit(cov_type="HC1")
    benchmark, se = experiment.params["mathGrp"], experiment.bse["mathGrp"]
    rows = []
    for seed in range(splits):
        trial = data.sample(WSC_TRIAL_ROWS, random_state=seed)
        cohort = data.drop(trial.index).query("mathGrp == mathSel")
        rows += errors(dt.DriftTransport.from_formula(WSC_FORMULA, trial, target=cohort), benchmark)
    return f"WSC, {splits} random splits: benchmark {benchmark:.2f} (SE {se:.2f})", table(rows)


def main() -> None:
    parser = argparse.ArgumentParser("python -m validation.real_data", description=__doc__)
    parser.add_argument("--wsc", type=Path, help="the R package WSCdata's table, as a CSV")
    parser.add_argument("--splits", type=int, default=200)
    options = parser.parse_args()
    warnings.simplefilter("ignore", dt.DriftTransportWarning)
    for title, found in [star(), *([wsc(options.wsc, options.splits)] if options.wsc else [])]:
        print(f"{title}\n{found.to_string(float_format='%.2f', na_rep='')}\n")


if __name__ == "__main__":
    main()
