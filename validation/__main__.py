"""Run the long forms of the simulation checks. An interrupted run resumes."""

from collections.abc import Callable

import pandas as pd

from drifttransport.simulation import monte_carlo

from . import experiments as ex
from . import sandwich as sandwiches
from .command import read_options
from .coverage import Run, combined, learners, mixed, named
from .edges import incomplete, limits, populations

LINEAR = ["5 folds", "holdout", "weights", "40 clusters, 5 folds", "40 clusters, ignored"]
TAILS = ["30% treated", "skewed", "heavy tails"]


def errors(run: Run) -> pd.DataFrame:
    fast = run(ex.analytic_errors, 1000, setting=LINEAR, n=[2000])
    slow = run(ex.analytic_errors, 1000, setting=["forest"], n=[2000])
    return ex.calibration(pd.concat([fast, slow]), ["setting"])


def bootstraps(run: Run) -> pd.DataFrame:
    results = [
        run(ex.bootstrap_errors, 1000, setting=["no split", "weights"], n=[2000], n_boot=[60]),
        run(ex.bootstrap_errors, 300, setting=["40 clusters"], n=[2000], n_boot=[60]),
        run(ex.bootstrap_errors, 300, setting=["5 folds"], n=[2000], n_boot=[30]),
        run(ex.bootstrap_errors, 400, setting=["holdout"], n=[2000, 8000], n_boot=[40]),
    ]
    return ex.calibration(pd.concat(results), ["setting", "n"])


def sandwich(run: Run) -> pd.DataFrame:
    paper = ["no split", "5 folds", "weights", "40 clusters", "binary", "sieve"]
    results = [
        run(sandwiches.sandwich_errors, 1000, setting=paper + TAILS, n=[5000]),
        run(sandwiches.sandwich_errors, 400, setting=["50 covariates"], n=[5000]),
        run(sandwiches.sandwich_errors, 400, setting=TAILS[:1], n=[100_000]),
    ]
    return sandwiches.ratios(pd.concat(results, ignore_index=True))


def scaled_bootstraps(run: Run) -> pd.DataFrame:
    return sandwiches.ratios(
        run(sandwiches.drawn_errors, 500, setting=TAILS, n=[2000], n_boot=[60])
    )


def robustness(run: Run) -> pd.DataFrame:
    return ex.calibration(run(ex.robustness, 1000, n=[4000]), [])


def sieve(run: Run) -> pd.DataFrame:
    results = run(ex.sieve_error, 50, n=[1000, 4000, 16_000, 64_000])
    return results.drop(columns=["rep", "error"]).groupby("n").mean()


def homogeneity(run: Run) -> pd.DataFrame:
    results = [
        run(ex.homogeneity, 2000, setting=["no split"], n=[800, 3000], drift=[0, 0.3], n_rep=[1]),
        run(
            ex.homogeneity, 2000, setting=["weights", "40 clusters"], n=[800], drift=[0], n_rep=[1]
        ),
    ]
    return (
        pd.concat(results).groupby(["setting", "n", "drift"], sort=False)[["wald", "score"]].mean()
    )


def bounds(run: Run) -> pd.DataFrame:
    others = ["5 folds", "holdout", "regression", "binary"]
    results = pd.concat(
        [
            run(ex.bounds_coverage, 1000, setting=["no split"], n=[800], gamma=[1.5, 4]),
            run(ex.bounds_coverage, 500, setting=others, n=[3000], gamma=[2]),
        ]
    )
    keys = ["setting", "n", "gamma"]
    table = ex.calibration(results, keys).droplevel("estimator")[["bias", "SE/SD"]]
    return table.join(results.groupby(keys)[["covered", "covered with max_drift"]].mean())


def compatible(run: Run) -> pd.DataFrame:
    groups = run(ex.compatible_gamma, 200, n=[3000], gamma=[1, 2]).groupby("gamma")
    return groups.agg(median=("estimate", "median"), covered=("covered", "mean"))


CHECKS = {
    f.__name__: f
    for f in (
        named,
        mixed,
        combined,
        limits.r2,
        limits.floors,
        limits.false_floors,
        limits.beyond,
        populations.populations,
        populations.calibration,
        populations.controls,
        populations.moments,
        incomplete.sources,
        incomplete.imputation,
        learners,
        errors,
        bootstraps,
        sandwich,
        scaled_bootstraps,
        robustness,
        sieve,
        homogeneity,
        bounds,
        compatible,
    )
}


def main() -> None:
    options = read_options("validation", __doc__, CHECKS)

    def run(experiment: Callable, n_reps: int, **grid: list) -> pd.DataFrame:
        path = options.out / f"{experiment.__name__}.jsonl"
        n_reps = round(options.scale * n_reps)
        return monte_carlo(experiment, grid, n_reps=n_reps, path=path, n_jobs=options.n_jobs)

    for name in options.only:
        table = CHECKS[name](run)
        print(f"\n{name} (simulated)\n{table.to_string(float_format='%.3f')}", flush=True)


if __name__ == "__main__":
    main()
