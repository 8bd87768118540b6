"""Run the paper's simulation grid, draw its heatmaps and report on its claims."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from . import study
from .runner import monte_carlo


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m drifttransport.simulation", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("output/simulation"))
    parser.add_argument("--design", choices=study.DESIGNS, default="linear")
    parser.add_argument("--sizes", type=int, nargs="+", default=study.SIZES)
    parser.add_argument("--reps", type=int, default=100)
    parser.add_argument("--scale", action="store_true", help="apply the penalty on a 0-1 scale")
    parser.add_argument("--n-jobs", type=int, default=-1)
    options = parser.parse_args(arguments)
    from .heatmaps import heatmaps

    name = f"{options.design}-scaled" if options.scale else options.design
    grid = {
        "design": [options.design],
        "scale": [options.scale],
        "n": options.sizes,
        "confounding": study.TRUE_GAMMAS if options.design == "bounded" else study.STRENGTHS,
    }
    results = monte_carlo(
        study.replicate,
        grid,
        n_reps=options.reps,
        path=options.out / f"{name}.jsonl",
        n_jobs=options.n_jobs,
    )
    ratios = study.error_ratios(results)
    ratios.to_csv(options.out / f"{name}-ratios.csv", index=False)
    for (n, split), cells in ratios.groupby(["n", "split"]):
        title = f"Simulated {name} design, {n:,} rows, split: {split}"
        heatmaps(cells, title).savefig(options.out / f"{name}-{n}-{split}.png", dpi=90)
    print(f"Simulated {name} design; {results['error'].notna().sum()} replications failed.")
    for target, label in (("ate", "effect"), ("drift", "drift's coefficients")):
        print(f"\nShare of cells in which each claim holds, for the {label}:")
        print(study.claims(ratios, target).to_string(float_format="%.2f"))
    print(f"\nHeatmaps and ratios are in {options.out}.")


if __name__ == "__main__":
    main()
