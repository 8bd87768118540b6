"""Score the intervals against real biases, and the estimates against experimental benchmarks."""

import argparse
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import Parallel, delayed

import drifttransport as dt

from .cohorts import FILES, cohort_error
from .real_biases import averaged, site_error, with_cohorts, with_external_controls
from .scores import DRAWS_PER_STUDY, errors, score_pair
from .studies import LOADERS, SOURCES


def _quietly(function: Callable[..., Any], *arguments: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dt.DriftTransportWarning)
        return function(*arguments)


def _show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.to_string(float_format='%.3f')}", flush=True)


def _show_with_and_without_the_pipeline(title: str, rows: list[Any], by: list[str]) -> None:
    scores = pd.DataFrame([row for part in rows for row in part])
    parts = {"all": scores, "without the Pipeline": scores[scores["study"] != "Pipeline"]}
    _show(title, pd.concat({name: averaged(own, by) for name, own in parts.items()}, axis=1))


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m validation.scoreboard", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help=f"holds {', '.join(SOURCES)}")
    parser.add_argument("--draws", type=int, default=DRAWS_PER_STUDY, help="per constructed study")
    parser.add_argument("--n-jobs", type=int, default=-1)
    options = parser.parse_args(arguments)
    folder = options.data
    absent = [f"{name}: {SOURCES[name]}" for name in SOURCES if not (folder / name).exists()]
    if absent:
        parser.error("\n  ".join([f"{folder} lacks these files:", *absent]))

    def each(function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]]) -> list[Any]:
        return Parallel(options.n_jobs)(delayed(_quietly)(function, *task) for task in tasks)

    print("Errors, lengths and limits are in outcome SDs.")
    outcomes = [(folder, file, y) for file, (_, names) in FILES.items() for y in names.split()]
    cohorts = each(cohort_error, outcomes)
    _show("Real cohorts' errors", pd.DataFrame(cohorts))
    studies = [load(folder) for load in LOADERS]
    pairs = [(study, target) for study in studies for target in study.targets]
    sites = each(site_error, [pair for pair in pairs if not pair[0].self_selected])
    _show("Real sites' errors", pd.DataFrame(sites))

    crossed = each(with_cohorts, [(site, cohorts) for site in sites])
    _show_with_and_without_the_pipeline("A trial and a cohort", crossed, ["estimator"])
    borrowing = each(with_external_controls, [(site,) for site in sites])
    _show_with_and_without_the_pipeline("External controls", borrowing, ["design", "estimator"])

    if not options.draws:
        return
    scores = pd.concat(each(score_pair, [(*pair, options.draws) for pair in pairs]))
    _show("Root mean squared error, with constructed confounding", errors(scores))
    for (name, study), rows in scores[scores["failure"] != ""].groupby(["estimator", "study"]):
        print(f"\n{name} failed in {len(rows)} of {study}'s draws: {rows['failure'].iloc[0]}")


if __name__ == "__main__":
    main()
