"""The STAR analysis from the README: ``python -m drifttransport.example``."""

import argparse
import math
import textwrap
from collections.abc import Sequence

from . import DriftTransport, datasets
from .exceptions import quietly


def _rounded_up(value: float) -> float:
    return math.ceil(10 * value) / 10


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m drifttransport.example", description=__doc__)
    parser.add_argument("--plot", metavar="FILE", help="also save the plot of the path over Gamma")
    plot = parser.parse_args(arguments).plot

    star = datasets.load_star()
    print(textwrap.fill(star.description, 78), end="\n\n")
    model = DriftTransport.from_formula(
        star.formula, star.data, source=star.source, groups=star.groups, random_state=0
    )
    found = model.sensitivity()
    gamma = _rounded_up(found.benchmarks["95%"].max())
    drift = _rounded_up(found.drift_benchmarks.query("kind == 'term left out'")["max_drift"].max())
    rule = (
        "Something hidden may do as much as the strongest measured covariate, rounded up: "
        f"Gamma = {gamma:g} and max_drift = {drift:g}."
    )
    print(textwrap.fill(rule, 78), end="\n\n")
    with quietly():  # the summaries print the warnings
        print(model.fit(gamma, max_drift=drift).summary(digits=2), end="\n\n")
        path = model.fit_path([1, 1.2, 1.5, 2, 3, 5], max_drift=drift)
        print(path.summary(digits=2), end="\n\n")
        if plot:
            path.plot().savefig(plot, dpi=110)
    print(
        f"Before it was confounded, the cohort's own experiment gave {star.benchmark:.2f} "
        f"(SE {star.benchmark_se:.2f})."
    )


if __name__ == "__main__":
    main()
