"""Choose the limits on confounding and drift that the user leaves to the benchmarks."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._utils.checks import check_flag, check_gamma, check_max_drift, check_max_r2, check_number
from ..._utils.parallel import Execution
from ...estimation.scales import EffectScale
from ...estimation.study import Study
from ..bounds.estimator import BoundsEstimator
from ..bounds.inference import Limits
from ..sensitivity.benchmarks import (
    cohort_terms,
    gamma_benchmarks,
    joint_benchmark,
    shared_terms,
    term_drifts,
)
from ..sensitivity.least_drift import least_drift
from ..sensitivity.screening import contenders, most_confounding, most_drifts

STRONGEST = "strongest"
CONVENTIONAL = "conventional"
# Weak measured covariates say nothing of a hidden one, so the benchmarks never fall below this.
CONVENTIONAL_PAIR = (1.5, 0.1)


@dataclass(frozen=True)
class Request:
    """The limits as the user gave them, checked. None leaves one to the benchmarks."""

    gamma: float | None = None
    max_r2: float | None = None
    max_drift: float | None = None
    benchmark: Any = STRONGEST
    multiple: float = 1.0
    strict: bool | None = None

    def __post_init__(self) -> None:
        if self.strict is not None:
            check_flag("strict", self.strict)
        if not (self.gamma is None or self.lifts(self.gamma)):
            check_gamma(self.gamma)
        if not self.lifts(self.max_drift):
            check_max_drift(self.max_drift)
        check_max_r2(self.max_r2)
        check_number("multiple", self.multiple, 0, 100, strict=True)
        if not (self.terms and all(isinstance(term, str) for term in self.terms)):
            raise ValueError(
                f"benchmark must be 'strongest', a term or a list of terms; got {self.benchmark!r}."
            )
        if self.gamma is not None and self.terms != [STRONGEST]:
            raise ValueError("benchmark= chooses gamma, so give one or the other.")

    @staticmethod
    def lifts(value: Any) -> bool:
        return isinstance(value, float) and value == np.inf

    @property
    def terms(self) -> list[Any]:
        given = self.benchmark
        return list(given) if np.iterable(given) and not isinstance(given, str) else [given]

    @property
    def without_cohort(self) -> "Request":
        """The same request, with no limit on confounding."""
        return replace(self, gamma=np.inf, max_r2=None, benchmark=STRONGEST)

    def is_strict(self, *, uses_gamma: bool, uses_drift: bool) -> bool:
        """Unless the user says, limits are certain only if the user gave all those in use."""
        if self.strict is not None:
            return bool(self.strict)
        if uses_gamma and self.gamma is None:
            return False
        return not (uses_drift and self.max_drift is None)


@dataclass(frozen=True)
class ChosenLimits:
    """The limits in use, and where they came from.

    ``benchmark`` names what gave Γ and R², and ``drift_benchmark`` what gave δ; each is None if
    the user did. All were then scaled by ``multiple``. ``strongest`` says that the benchmark was
    picked among the terms, and ``own_r2`` that the user gave R² in place of the benchmark's.
    ``drift_basis`` ends the sentence "δ is ...", unless the user gave δ.
    """

    limits: Limits
    benchmark: str | list[str] | None
    drift_benchmark: str | None
    multiple: float
    strongest: bool
    own_r2: bool
    drift_basis: str | None = None


class _Confounder(NamedTuple):
    """Γ and R², and the benchmark that gave them, if any did."""

    gamma: float
    r2: float | None
    benchmark: str | list[str] | None = None


def _strongest(
    study: Study, max_r2: float | None, estimator: BoundsEstimator, execution: Execution
) -> _Confounder:
    """The term whose bounds are widest, or the conventional pair. ``max_r2`` replaces any R²."""

    def limited(gamma: float, r2: float) -> tuple[float, float]:
        return gamma, r2 if max_r2 is None else max_r2

    def exact(names: list[str | None]) -> list[tuple[float, float]]:
        table = gamma_benchmarks(study, execution, [name for name in names if name is not None])
        pairs = dict(zip(table.index, zip(table["gamma"], table["r2"], strict=True), strict=True))
        return [limited(*pairs.get(name, CONVENTIONAL_PAIR)) for name in names]

    def reach(name: str | None) -> float:
        return float(estimator.widths(exact([name]))[0])

    terms = cohort_terms(study)
    most = [limited(*pair) for pair in [CONVENTIONAL_PAIR, *most_confounding(study, terms)]]
    names = contenders([None, *terms], estimator.most_widths(most), 0.0, reach)
    pairs = exact(names)
    rivals = contenders(
        range(len(names)), estimator.most_widths(pairs), 0.0, lambda j: reach(names[j])
    )
    best = rivals[int(estimator.widths([pairs[j] for j in rivals]).argmax())]
    return _Confounder(*pairs[best], names[best] or CONVENTIONAL)


def _confounding(
    study: Study, request: Request, quantile: str, execution: Execution
) -> _Confounder:
    """The user's Γ, or that of the named terms, or else that of the strongest benchmark."""
    if request.gamma is not None:
        return _Confounder(float(request.gamma), request.max_r2)
    terms = request.terms
    if terms == [STRONGEST]:
        estimator = BoundsEstimator.of(study.sources, quantile)
        return _strongest(study, request.max_r2, estimator, execution)
    gamma, r2 = joint_benchmark(study, terms)
    name = terms[0] if len(terms) == 1 else terms
    return _Confounder(gamma, r2 if request.max_r2 is None else request.max_r2, name)


class _Drift(NamedTuple):
    """δ, None if it is lifted; the benchmark that gave it, if any did; and that in words."""

    size: float | None
    benchmark: str | None = None
    basis: str | None = None


def _drift(study: Study, given: float | None, effect: EffectScale, execution: Execution) -> _Drift:
    if Request.lifts(given):
        return _Drift(None)
    if given is not None:
        return _Drift(float(given))
    least = least_drift(study, effect)

    def reach(term: str) -> float:
        return float(term_drifts(study, effect, execution, [term])["max_drift"].get(term, 0))

    terms = shared_terms(study)
    most = most_drifts(study, terms, effect, execution)
    terms = contenders(terms, most, least.size, reach)
    sizes = term_drifts(study, effect, execution, terms)["max_drift"]
    if len(sizes) and sizes.iloc[0] > least.size:
        term = sizes.index[0]
        shown = study.design.names.labels.term(term)
        return _Drift(float(sizes.iloc[0]), term, f"how far the answer moves without {shown!r}")
    return _Drift(least.size, CONVENTIONAL, least.basis)


def choose_limits(
    study: Study,
    request: Request,
    effect: EffectScale,
    quantile: str,
    execution: Execution,
    *,
    bounded: bool,
) -> ChosenLimits:
    """The limits for a request. Unless the cohort's bounds are used (``bounded``), Γ is lifted."""
    confounder = _Confounder(np.inf, None)
    if bounded:
        confounder = _confounding(study, request, quantile, execution)
    drift = _drift(study, request.max_drift, effect, execution)
    limits = Limits(gamma=confounder.gamma, max_r2=confounder.r2, max_drift=drift.size)
    return ChosenLimits(
        limits=limits.times(request.multiple),
        benchmark=confounder.benchmark,
        drift_benchmark=drift.benchmark,
        drift_basis=drift.basis,
        multiple=request.multiple,
        strongest=request.terms == [STRONGEST],
        own_r2=request.max_r2 is not None,
    )
