"""Covariates that act on the outcome along a curve, where its models have a straight line."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from .._utils.text import in_series, listing
from ..exceptions import CurvatureWarning
from ..labels import Labels
from .repeated import Repeatable, grouped, joined


@dataclass(frozen=True, kw_only=True)
class CurvedTerm:
    """A ``term``, and the ``curve`` to write beside it or, if that ``replaces`` it, instead.

    ``place`` is where the user wrote the term.
    """

    term: str
    curve: str
    replaces: bool
    place: str

    @property
    def remedy(self) -> str:
        return f"replace {self.term} by {self.curve}" if self.replaces else f"add {self.curve}"


@dataclass(frozen=True, kw_only=True)
class Curvature(Repeatable):
    """Curves in the ``terms`` would ``move`` an estimate, beside an interval's half-width.

    Both ``move`` and that ``margin`` are on the log scale for a ratio.
    """

    estimator: str
    terms: tuple[CurvedTerm, ...]
    move: float
    margin: float
    is_ratio: bool

    category = CurvatureWarning

    def statement(self, labels: Labels) -> str:
        terms = in_series(labels.english(curved.term) for curved in self.terms)
        return f"The outcome was not linear in {terms}, and a curve would {self.clause}."

    @property
    def clause(self) -> str:
        estimate = f"the {self.estimator.replace(' ', '-')} estimate"
        if self.is_ratio:
            return f"multiply {estimate} by about {math.exp(min(self.move, 700)):.3g}"
        direction = "raise" if self.move > 0 else "lower"
        size = float(f"{abs(self.move):.2g}")
        return f"{direction} {estimate} by about {size:g}"

    @staticmethod
    def wording(findings: Sequence["Curvature"]) -> str:
        terms: dict[str, CurvedTerm] = {}
        for found in findings:
            for curved in found.terms:
                if curved.replaces or curved.term not in terms:  # a spline serves for a square
                    terms[curved.term] = curved
        remedies = [
            f"In {place}, {joined(curved.remedy for curved in alike)}."
            for place, alike in grouped(terms.values(), lambda curved: curved.place).items()
        ]
        return (
            f"Curvature: the outcome is not linear in {listing(terms, 10)}. Fitting the curve "
            f"would {joined(found.clause for found in findings)}, which the interval does not "
            f"allow for. {' '.join(remedies)}"
        )
