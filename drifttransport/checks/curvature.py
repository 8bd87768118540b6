"""Whether a curve in a covariate, which the outcome models lack, would move an estimate.

Adding columns Z to an arm's outcome model moves its mean by β'I. Here β is their coefficient, by
one scoring step from the fit in hand, and I is their imbalance: the target's mean of Z, less that
which the estimate's weights on the outcomes give it. A move is real only if neither factor is
chance. A curve in what the weights balance does no harm, and nor does imbalance in a straight line.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._utils.linalg import blocks, inverse_root, totals
from .._utils.typing import Array, IntArray
from ..data.design import Design
from ..estimation.aipw import arm_score
from ..estimation.estimate import critical_value, upper_tail
from ..estimation.scales import EffectScale
from ..estimation.study import Study
from ..estimation.target import Target
from ..findings.curvature import Curvature, CurvedTerm
from ..formula.transforms import NaturalSpline
from ..nuisance.fitted import Nuisances
from ..nuisance.leverage import Leverage
from ..nuisance.linear import LinearLearner
from ..nuisance.regression import NuisanceKey, Regression
from ..plan import Contrast
from ..source import CONTROL, TREATED, Source

#: A move matters from this share of an interval's half-width, where 95% coverage falls to 90%.
MATTERS = 1 / 3
_LEVEL = 0.005  # shared among the covariates
_NEGLIGIBLE = 0.1  # a move, in standard errors
_SPLINE_GAIN = 12  # the χ² by which a spline must beat the square
# The screen passes a few terms on to the test. It is lenient, since its errors are approximate.
_MOST_TESTED = 5
_SCREEN_ERRORS = 1.5
_SCREEN_ROWS = 2000
_SCREEN_KNOTS = np.array([0.1, 0.35, 0.65, 0.9])


@dataclass(frozen=True, eq=False, kw_only=True)
class _Arm:
    """One arm's outcome model, and how the effect depends on it.

    ``gradient`` is, on every row, the effect's derivative in a term added to the model once its
    other coefficients have adjusted. ``scores`` are the weighted residuals of its own rows.
    ``added`` holds the curves accepted so far, orthonormal under its `information`.
    """

    fit: Regression
    leverage: Leverage
    role: str
    terms: dict[str, int]
    gradient: Array
    scores: Array
    information: Array
    added: Array

    @property
    def rows(self) -> IntArray:
        return self.fit.task.positions

    def unexplained(self, columns: Array) -> Array:
        """On every row, an orthonormal basis for what the columns add to the model."""
        rows = self.rows
        slopes = self.fit.slopes[rows]
        left = np.empty(columns.shape, order="F")
        for j, column in enumerate(columns.T):
            left[:, j] = column - self.leverage.smooth(slopes * column[rows], slice(None))
        left -= self.added @ ((self.added[rows].T * self.information) @ left[rows])
        own = left[rows]
        floor = 1e-9 * np.max(self.information @ columns[rows] ** 2)
        return left @ inverse_root((own.T * self.information) @ own, floor)


class _Step(NamedTuple):
    """What adding a curve does: the move, its p-value, the χ² gained, and the arms after it."""

    move: float
    pvalue: float
    gain: float
    arms: list[_Arm]


def straight_terms(design: Design, role: str) -> dict[str, int]:
    """The column of each numeric term of a model whose variables have no other term."""
    features = design.features[role]
    terms = features.terms
    variables = {term: frozenset(names) for term, names in terms.variables.items()}
    uses = Counter(variables.values())
    numeric = {factor.name for factor in terms.factors} - set(terms.categorical)
    found = {}
    for term, columns in features.term_columns.items():
        if term in numeric and len(columns) == 1 and uses[variables[term]] == 1:
            found[term] = int(columns[0])
    return found


def _without_trial_terms(target: Target) -> Target:
    """The target with the trial's outcomes modelled on the terms that the cohort has too."""
    nuisances = target.nuisances
    learners = dict(nuisances.spec.learners)
    del learners["trial outcome"]
    spec = replace(nuisances.spec, learners=learners)
    outcomes = replace(nuisances.outcomes, spec=spec, starts={}, fitted={})
    return Target(Nuisances(nuisances.weighting, outcomes))


def _arm(study: Study, source: Source, arm: int, effect: EffectScale) -> _Arm | None:
    """None for a flexible learner, or a model with no term to test."""
    name = NuisanceKey("outcome", study.plan.supplier(source, arm), arm)
    assert name.source is not None
    if not isinstance(study.spec.learner(name), LinearLearner):
        return None
    target = study.target
    if name.source is Source.TRIAL and study.spec.has_own_terms(Source.TRIAL):
        target = _without_trial_terms(target)
    role = target.nuisances.spec.role(name)
    terms = straight_terms(study.design, role)
    if not terms:
        return None
    score = arm_score(target, name.source, arm)
    fit = target.nuisances.outcome(name.source, arm)
    rows = fit.task.positions
    gradient = np.zeros(len(fit.values))
    gradient[target.rows] = target.weights[target.rows] * score.slope
    gradient[rows] -= score.outcome_weights(1.0, fit)
    _, slope = effect.link(study.sources.arm_mean(source, arm).value, arm)
    gradient *= fit.slopes
    gradient *= slope if arm == TREATED else -slope
    weights = fit.task.weights[rows]
    return _Arm(
        fit=fit,
        leverage=target.nuisances.leverage(fit),
        role=role,
        terms=terms,
        gradient=gradient,
        scores=weights * fit.residuals,
        information=weights * fit.slopes[rows],
        added=np.empty((len(gradient), 0)),
    )


class _Screen:
    """Each term's approximate move under a broken line, in one pass over its column.

    The scores and the gradient are orthogonal to the model's columns already, so only the broken
    line's information is approximate: it is taken from a few rows, and given the term alone.
    """

    def __init__(self, arms: Sequence[_Arm]) -> None:
        self.arms = arms
        self.vectors = np.zeros((len(arms[0].gradient), 2 * len(arms)), order="F")
        self.thinned = []
        self.squares = []
        for j, arm in enumerate(arms):
            self.vectors[arm.rows, 2 * j] = arm.scores
            self.vectors[:, 2 * j + 1] = arm.gradient
            few = slice(None, None, 1 + len(arm.rows) // _SCREEN_ROWS)
            shares = arm.information[few] / max(float(arm.information[few].sum()), 1e-300)
            self.thinned.append((arm.rows[few], shares))
            own = arm.gradient[arm.rows]
            self.squares.append((arm.scores @ arm.scores, own @ own, arm.information.sum()))

    def _root(self, j: int, column: Array, knots: Array) -> Array:
        """R, with RR' the inverse covariance of the hinges given the term, in one arm."""
        rows, shares = self.thinned[j]
        values = column[rows]
        values = values - shares @ values
        hinges = np.maximum(column[rows] - knots[:, None], 0)
        hinges -= (hinges @ shares)[:, None]
        variance = max(float(shares @ values**2), 1e-300)
        hinges -= np.outer(hinges @ (shares * values) / variance, values)
        return inverse_root((hinges * shares) @ hinges.T, 1e-9 * variance)

    def _knots(self, column: Array) -> Array | None:
        """None for a column of two values, which cannot curve."""
        distinct = np.unique(np.concatenate([column[rows] for rows, _ in self.thinned]))
        if len(distinct) < 3:
            return None
        return np.interp(_SCREEN_KNOTS * (len(distinct) - 1), range(len(distinct)), distinct)

    def gains(self, columns: Mapping[str, Array], least: float) -> dict[str, float]:
        """The χ² that each curve gains; zero unless it may move the estimate by the ``least``."""
        found = {term: self._knots(column) for term, column in columns.items()}
        knots = {term: own for term, own in found.items() if own is not None}
        # Σ (x - knot)₊ × vector, where that hinge is max(x, knot) - knot.
        whole = self.vectors.sum(axis=0)
        sums = {term: -np.outer(own, whole) for term, own in knots.items()}
        for block in blocks(len(self.vectors)):
            vectors = self.vectors[block]
            for term, own in knots.items():
                # A stack of single rows multiplies in half the time of so thin a matrix.
                floored = np.maximum(columns[term][block], own[:, None, None])
                sums[term] += (floored @ vectors)[:, 0]
        return {t: self._gain(t, columns[t], knots[t], sums[t], least) for t in knots}

    def _gain(self, term: str, column: Array, knots: Array, sums: Array, least: float) -> float:
        move = 0.0
        gain = 0.0
        variances = np.zeros(2)
        for j, arm in enumerate(self.arms):
            scores, gradient, information = self.squares[j]
            if term not in arm.terms or not scores * information > 0:
                continue
            score, imbalance = sums[:, 2 * j : 2 * j + 2].T @ self._root(j, column, knots)
            move += score @ imbalance / information
            gain += score @ score / scores
            parts = np.array([imbalance @ imbalance * scores, score @ score * gradient])
            variances += parts / information**2
        passes = abs(move) > max(least, _SCREEN_ERRORS * np.sqrt(variances.max()))
        return gain if passes else 0.0


def _pvalue(terms: Array, clusters: IntArray | None) -> float:
    """Of a t test that the sum of the rows' terms is chance."""
    sums = totals(terms, clusters)
    sums = sums[sums != 0]
    if len(sums) < 3 or not np.ptp(sums) > 0:
        return 1.0
    statistic = sums.sum() / (sums.std(ddof=1) * np.sqrt(len(sums)))
    return float(2 * upper_tail(abs(statistic), len(sums) - 1))


def _step(arms: Sequence[_Arm], term: str, columns: Array, clusters: IntArray | None) -> _Step:
    """Add the columns to each model that has the term."""
    by_outcome = np.zeros(len(columns))
    by_imbalance = np.zeros(len(columns))
    gain = 0.0
    after = []
    for arm in arms:
        if term not in arm.terms:
            after.append(arm)
            continue
        basis = arm.unexplained(columns)
        own = basis[arm.rows]
        coefficients = arm.scores @ own
        by_outcome[arm.rows] += arm.scores * (own @ (arm.gradient @ basis))
        by_imbalance += arm.gradient * (basis @ coefficients)
        scores = arm.scores - arm.information * (own @ coefficients)
        dispersion = float(scores @ scores + 1e-300) / float(arm.information.sum() + 1e-300)
        gain += float(coefficients @ coefficients) / dispersion
        after.append(replace(arm, scores=scores, added=np.hstack([arm.added, basis])))
    pvalue = max(_pvalue(by_outcome, clusters), _pvalue(by_imbalance, clusters))
    return _Step(float(by_outcome.sum()), pvalue, gain, after)


def _splines(values: Array) -> Iterator[tuple[int, Array]]:
    """The degrees of freedom and columns of each natural spline that ties leave room for."""
    for df in (4, 3, 2):
        spline = NaturalSpline()
        try:
            spline.memorize_chunk(values, df)
        except ValueError:
            continue
        yield df, spline.transform(values)


def _code(term: str, design: Design) -> str:
    """A term as a formula would have it, where it is the bare name of a column."""
    return f"Q({term!r})" if term in design.frame and not term.isidentifier() else term


def _place(design: Design, role: str, term: str) -> str:
    if term in design.features["covariates"].terms.slices:
        shared = design.features["outcome"].terms.label == design.features["covariates"].terms.label
        return "the formula" if shared else "the outcome learner's terms"
    if role == "outcome" or term in design.features["outcome"].terms.slices:
        return "the outcome learner's terms"
    return "cohort_only="


def _best_curve(
    design: Design, arms: Sequence[_Arm], term: str, level: float
) -> tuple[CurvedTerm, _Step] | None:
    """The square or, if it fits plainly better, a spline; None if its move may be chance."""
    arm = next(arm for arm in arms if term in arm.terms)
    values = design.columns[arm.role][:, arm.terms[term]]
    values = (values - values[arm.rows].mean()) / values.std()
    clusters = design.sample.clusters
    code = _code(term, design)
    place = _place(design, arm.role, term)
    step = _step(arms, term, values[:, None] ** 2, clusters)
    curved = CurvedTerm(term=code, curve=f"I({code}**2)", replaces=False, place=place)
    spline = next(_splines(values), None)
    if spline is not None:
        df, columns = spline
        richer = _step(arms, term, columns, clusters)
        if richer.gain > step.gain + _SPLINE_GAIN or richer.pvalue < level <= step.pvalue:
            step = richer
            curved = replace(curved, curve=f"ns({code}, df={df})", replaces=True)
    return (curved, step) if step.pvalue < level else None


def _moves(
    study: Study, source: Source, effect: EffectScale, least: float
) -> Iterator[tuple[CurvedTerm, float]]:
    """The curves that move an estimate by the ``least``, each given those before it."""
    design = study.design
    found = [_arm(study, source, arm, effect) for arm in (CONTROL, TREATED)]
    arms = [arm for arm in found if arm is not None]
    if not arms:
        return
    columns: dict[str, Array] = {}
    for arm in arms:
        columns |= {term: design.columns[arm.role][:, j] for term, j in arm.terms.items()}
    gains = _Screen(arms).gains(columns, least)
    passed = sorted((term for term in gains if gains[term] > 0), key=lambda term: -gains[term])
    for term in passed[:_MOST_TESTED]:
        best = _best_curve(design, arms, term, _LEVEL / len(columns))
        if best is None:
            continue
        curved, step = best
        arms = step.arms
        if abs(step.move) > least:
            yield curved, step.move


def can_test_curves(study: Study, contrast: Contrast) -> bool:
    """Whether a contrast's outcome models are built in. Summaries say nothing of a curve's mean."""
    names = (NuisanceKey("outcome", source, CONTROL) for source in contrast.sources)
    is_linear = any(isinstance(study.spec.learner(name), LinearLearner) for name in names)
    return is_linear and not study.plan.kind.summaries


def curvature(
    study: Study, source: Source, contrast: Contrast, effect: EffectScale
) -> Curvature | None:
    """The curves that would move a source's estimate by more than chance, however little.

    With imputation it describes the first completed frame.
    """
    if not can_test_curves(study, contrast):
        return None

    def make() -> Curvature | None:
        point = study.sources.effect(source, effect).point
        if not 0 < point.se < np.inf:
            return None
        moves = dict(_moves(study.each[0], source, effect, _NEGLIGIBLE * point.se))
        if not moves:
            return None
        return Curvature(
            estimator=contrast.name,
            terms=tuple(moves),
            move=sum(moves.values()),
            margin=float(critical_value(0.05, point.df)) * point.se,
            is_ratio=effect.is_ratio,
        )

    return study.cached(make, "curvature", source, effect)


def matters(found: Curvature, margin: float = 0.0) -> bool:
    """Whether a move is large beside its estimate's own margin, and that of the answer given."""
    return abs(found.move) > MATTERS * max(found.margin, margin)
