"""Score every estimator against experimental benchmarks, on six real randomised studies."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from . import report
from .design import DRAWS_PER_STUDY, drift
from .scores import score_pair, summarise
from .studies import LOADERS, SOURCES, Study


def describe(studies: Sequence[Study]) -> str:
    lines = [
        f"{study.name}: {len(study.rows):,} rows ({study.n_incomplete:,} incomplete left out); "
        f"populations {', '.join(map(str, study.targets))}"
        for study in studies
    ]
    pairs = [drift(s, target) for s in studies if not s.self_selected for target in s.targets]
    drifts, variances = np.transpose(pairs)
    median, high, most = np.quantile(abs(drifts), [0.5, 0.9, 1])
    net = np.sqrt(max(np.mean(drifts**2 - variances), 0))
    lines.append(
        f"Size of the drift in {len(pairs)} pairs, in SDs, sampling error included: median "
        f"{median:.2f}, 90th percentile {high:.2f}, maximum {most:.2f}. Its root mean square, "
        f"sampling error removed, is {net:.2f}."
    )
    return "\n".join(lines)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m validation.scoreboard", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help=f"holds {', '.join(SOURCES)}")
    parser.add_argument("--draws", type=int, default=DRAWS_PER_STUDY, help="for each study")
    parser.add_argument("--figure", type=Path, default=Path("docs/images/scoreboard.png"))
    parser.add_argument("--scores", type=Path, default=Path("output/scoreboard.csv"))
    parser.add_argument("--n-jobs", type=int, default=-1)
    options = parser.parse_args(arguments)
    absent = [f"{name}: {SOURCES[name]}" for name in SOURCES if not (options.data / name).exists()]
    if absent:
        parser.error("\n  ".join([f"{options.data} lacks these files:", *absent]))
    for path in (options.figure, options.scores):
        path.parent.mkdir(parents=True, exist_ok=True)

    studies = [load(options.data) for load in LOADERS]
    print(describe(studies), flush=True)
    jobs = (delayed(score_pair)(s, target, options.draws) for s in studies for target in s.targets)
    scores = pd.concat(Parallel(options.n_jobs)(jobs), ignore_index=True)
    scores.to_csv(options.scores, index=False)
    squares, measures = summarise(scores)
    count = len(scores.drop_duplicates(["study", "site", "draw"]))
    print(f"\n{count:,} draws. Errors, lengths and δ are in outcome SDs.\n")
    print(report.table(squares, measures))
    failures = scores[scores["failure"] != ""].drop_duplicates(["study", "site", "draw", "failure"])
    for (study, reason), times in failures.value_counts(["study", "failure"]).items():
        print(f"\nFailed in {times} of {study}'s draws: {reason}")
    report.figure(squares, measures).savefig(options.figure, dpi=110)


if __name__ == "__main__":
    main()
