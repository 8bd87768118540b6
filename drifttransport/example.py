"""The README's analyses: ``python -m drifttransport.example``."""

import argparse
import textwrap
from collections.abc import Sequence
from pathlib import Path

from . import DriftTransport, datasets
from .exceptions import quietly

DESIGN = "cd4 ~ treat | age + race + weight + cd4base"


def _say(text: str) -> None:
    print(textwrap.fill(text, 78), end="\n\n")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m drifttransport.example", description=__doc__)
    parser.add_argument("--plot", metavar="FILE", help="also save the plot of the combined answer")
    parser.add_argument("--report", metavar="FILE", type=Path, default=Path("output/report.html"))
    options = parser.parse_args(arguments)

    star = datasets.load_star()
    model = DriftTransport.from_formula(
        star.formula,
        star.data,
        source=star.source,
        groups=star.groups,
        labels=star.labels,
        value_labels=star.value_labels,
        random_state=0,
    )
    hiv = datasets.load_hiv()
    with quietly():  # the summaries print the warnings
        answer = model.combine()
        print(answer.summary(digits=2), end="\n\n")
        _say(
            f"{star.description} Before it was confounded, the cohort's own experiment gave "
            f"{star.benchmark:.2f} (SE {star.benchmark_se:.2f})."
        )
        print(f"The paper's own estimate, fit(), on simulated HIV data:\n{DESIGN}", end="\n\n")
        papers = DriftTransport.from_formula(DESIGN, hiv.data, hiv.source, random_state=0)
        print(papers.fit().summary(digits=2), end="\n\n")
    if options.plot:
        answer.plot().savefig(options.plot, dpi=110)
    options.report.parent.mkdir(parents=True, exist_ok=True)
    model.report(options.report, results=answer)
    print(f"A report of the class size analysis is in {options.report}")


if __name__ == "__main__":
    main()
