"""The STAR analysis from the README: ``python -m drifttransport.example``."""

import argparse
import textwrap
import warnings
from collections.abc import Sequence

from . import DriftTransport, OutsideBoundsWarning, datasets


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m drifttransport.example", description=__doc__)
    parser.add_argument("--plot", metavar="FILE", help="also save the plot of the path over Gamma")
    plot = parser.parse_args(arguments).plot

    star = datasets.load_star()
    print(textwrap.fill(star.description, 78), end="\n\n")
    model = DriftTransport.from_formula(
        star.formula, star.data, source=star.source, groups=star.groups, random_state=0
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OutsideBoundsWarning)  # the summaries print it
        print(model.fit(gamma=2).summary(), end="\n\n")
        path = model.fit_path([1, 1.2, 1.5, 2, 3, 5])
        print(path.summary(), end="\n\n")
        if plot:
            path.plot().savefig(plot, dpi=110)
    print(
        f"Before it was confounded, the cohort's own experiment gave {star.benchmark:.2f} "
        f"(SE {star.benchmark_se:.2f})."
    )


if __name__ == "__main__":
    main()
