"""What every result has: its model and findings, and the heading of its summary."""

import sys
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._utils.checks import check_alpha
from .._utils.text import Verbatim, number, spelled
from ..estimation.covariance import BOOTSTRAP, NONE, Covariance
from ..estimation.estimate import survey_counts
from ..estimation.repeats import split_count
from ..estimation.requirements import has_outcome
from ..estimation.scales import DIFFERENCE
from ..estimation.study import Study, missing_information
from ..exceptions import quietly
from ..findings.base import Finding, merged
from ..nuisance.fitted import Nuisances
from ..plan import COHORT_ALONE, Plan
from ..source import Source
from .estimates import (
    ANCHORED,
    COHORT_ONLY,
    LOWER,
    TRIAL_ONLY,
    UPPER,
    Row,
    effect_name,
    estimand,
    published,
    tidy,
)
from .summary import HeaderTable, Summary, Table
from .wording import comparison

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(eq=False, repr=False)
class BaseResults(ABC):
    """A result of one of the model's methods; a notebook shows its summary."""

    _model: Any
    _study: Study
    _findings: list[Finding]

    def __post_init__(self) -> None:
        self._findings = [*self._study.design.findings, *self._findings]

    @property
    def model(self) -> Any:
        """The `DriftTransport` that was fitted."""
        caller = sys._getframe().f_back  # None when called from R
        if not (caller and caller.f_globals.get("__name__", "").startswith("statsmodels.")):
            return self._model
        # summary_col asks the model for one fit's names, but a model has many fits.
        names = list(getattr(self, "params", pd.Series()).index)
        return SimpleNamespace(endog_names=self._model.endog_names, exog_names=names)

    @property
    def nobs(self) -> int:
        """The number of rows used, over both sources."""
        return self._study.design.sample.nobs

    @abstractmethod
    def summary(self) -> Summary: ...

    @abstractmethod
    def _headline(self) -> str:
        """The result in a few words."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {spelled(self._headline())}>"

    def _repr_html_(self) -> str:
        with quietly():  # the summary shows them
            return self.summary().as_html()


def for_target(plan: Plan, rows: Iterable[Row]) -> pd.DataFrame:
    """The tidy frame of some rows, under the names of the plan's contrasts.

    If the cohort's rows speak for the trial's patients, they assume no drift.
    """
    names = dict(zip((TRIAL_ONLY, COHORT_ONLY), (c.name for c in plan.contrasts), strict=False))
    undrifted = (LOWER, UPPER, ANCHORED, COHORT_ONLY) if plan.can_drift(COHORT_ALONE) else ()
    changed = []
    for row in rows:
        if row.estimator in undrifted:
            row = row._replace(max_drift=0.0)
        if plan.borrows_controls:
            row = row._replace(gamma=np.nan, max_r2=None if row.max_r2 is None else np.nan)
        changed.append(row._replace(estimator=names.get(row.estimator, row.estimator)))
    return tidy(changed)


class Results(BaseResults):
    """A result that holds estimates of the effect."""

    _effect = DIFFERENCE

    @abstractmethod
    def _rows(self, alpha: float) -> list[Row]: ...

    def _frame(self, alpha: float) -> pd.DataFrame:
        return for_target(self._study.plan, self._rows(check_alpha(alpha)))

    def _plotted(self, alpha: float) -> pd.DataFrame:
        return self._frame(alpha)

    @property
    def effect_label(self) -> str:
        """What is estimated, in words, as on a plot's axis."""
        study = self._study
        name = effect_name if study.plan.population.is_whole_cohort else estimand
        return f"{name(study, self._effect)}: {study.design.outcome_title}"

    @property
    def effect(self) -> str:
        """``"difference"``, ``"ratio"`` or ``"odds_ratio"``."""
        return self._effect.name

    def estimates(self, alpha: float = 0.05) -> pd.DataFrame:
        """Every estimate of the effect that the summary shows, as one tidy frame.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            The columns are ``estimator``, ``gamma``, ``max_drift``, ``estimate``,
            ``std_error``, ``ci_lower`` and ``ci_upper``; NaN where one does not apply.
            ``max_r2`` follows ``gamma`` if R² is limited.

        Notes
        -----
        The ``"lower bound"`` and ``"upper bound"`` are the cohort's alone, and both rows carry
        their one interval for the effect. A ``"minimax"`` row's limits are only its sampling
        range. For a ratio, ``std_error`` and ``max_drift`` are on the log scale.
        """
        return published(self._frame(alpha))

    def plot_estimates(self, *, alpha: float = 0.05, ax: "Axes | None" = None) -> "Figure":
        """Draw `estimates` as a forest plot on ``ax``, or on new axes, and return the figure."""
        from .forest_plot import draw_estimates

        return draw_estimates(
            self._plotted(alpha), self.effect_label, alpha, ax, ratio=self._effect.is_ratio
        )


HeaderItem = tuple[str, str]

_ANONYMOUS = ContextVar("anonymous", default=False)
_CENSORING = {"augmented": "augmented", "km": "Kaplan-Meier", "cox": "Cox"}


def _size_facts(study: Study) -> list[HeaderItem]:
    sample = study.design.sample
    facts = []
    for source in Source:
        if source is Source.COHORT and sample.summary_size:
            facts.append(
                (
                    f"{study.plan.population.short_name}, by its summaries",
                    f"{sample.summary_size:,}",
                )
            )
            continue
        treatment = sample.treatment[sample.source(source)]
        facts.append((f"{source.value.capitalize()} rows", f"{len(treatment):,}"))
        if not np.isnan(treatment).all():
            arms = f"{int((treatment == 1).sum()):,} / {int((treatment == 0).sum()):,}"
            facts.append(("  treated / control", arms))
    flow = study.design.flow
    for verb, counts in (("Excluded", flow.excluded), ("Dropped", flow.dropped)):
        if sample.summary_size and (counts.total or verb == "Dropped"):
            facts.append((f"{verb} from the trial", f"{counts.trial:,}"))
        elif counts.total or verb == "Dropped":
            facts.append((f"{verb}, trial / cohort", f"{counts.trial:,} / {counts.cohort:,}"))
    return facts


def _shortened(terms: str) -> str:
    """At most a few lines, since a registry has hundreds of terms."""
    return terms if len(terms) <= 200 else textwrap.shorten(terms, 200, placeholder=" ...")


def _column_facts(study: Study) -> list[HeaderItem]:
    """The survey design, and each source's own terms."""
    sample = study.design.sample
    names = study.design.names
    facts: list[HeaderItem] = []
    for position, (kind, column) in enumerate(
        (("Clusters", names.groups), ("Strata", names.strata))
    ):
        if column is not None:
            counts = (survey_counts(sample, sample.source(source))[position] for source in Source)
            facts.append(
                (Verbatim(f"{kind} ({names.labels.term(column)})"), "{:,} / {:,}".format(*counts))
            )
    others = {
        "Weights": names.weights,
        "Trial's own terms": names.trial_only,
        "Cohort's own terms": names.cohort_only,
    }
    return facts + [
        (kind, Verbatim(_shortened(names.labels.term(terms))))
        for kind, terms in others.items()
        if terms is not None
    ]


def _fit_facts(study: Study, nuisances: Nuisances, repeats: int) -> list[HeaderItem]:
    sample = study.design.sample
    facts = [("Learner", study.learner_label), ("Split", nuisances.folds.description)]
    if repeats > 1:
        facts.append(("Repeated splits", f"{repeats}"))
    if study.plan.has_both_arms(Source.TRIAL):
        origin = "estimated" if sample.known_propensity is None else "known"
        facts.append(("Trial propensity", origin))
    if study.imputed:
        facts.append(("Imputations", f"{len(study.imputations)}"))
    if study.imputed and has_outcome(study):
        for source, share in missing_information(study).items():
            facts.append((f"Missing information, {source}", f"{share:.1%}"))
    if study.spec.calibrates:
        facts.append(("Sampling weights", "calibration"))
    if sample.follow_up is not None:
        facts.append(("Censoring", _CENSORING[study.spec.censoring]))
    return facts


def heading(
    title: str,
    study: Study,
    nuisances: Nuisances,
    settings: Sequence[HeaderItem],
    *,
    repeats: int | None = None,
) -> HeaderTable:
    """Names and sizes on the left, settings on the right. ``repeats`` is a method's own n_rep."""
    names = study.design.names
    left: list[HeaderItem] = [
        ("Outcome", Verbatim(study.design.outcome_title)),
        ("Treatment", Verbatim(comparison(names))),
        *_size_facts(study),
        *_column_facts(study),
    ]
    facts = _fit_facts(study, nuisances, repeats or split_count(study))
    return HeaderTable(left, [*settings, *facts], title)


def error_fact(errors: Covariance) -> HeaderItem:
    draws = errors.used_draws
    if errors.kind == BOOTSTRAP and draws:
        return "Bootstrap draws", f"{draws.n_boot} ({draws.n_failed} failed)"
    return ("Bootstrap draws", NONE) if errors.kind == NONE else ("Errors", errors.kind)


def frame_table(title: str, frame: pd.DataFrame, digits: int) -> list[Table]:
    """A frame of numbers under its own names, which may be a user's; nothing if it is empty."""
    rows = [
        [Verbatim(name), *(number(v, digits) for v in row)] for name, *row in frame.itertuples()
    ]
    return (
        [Table(rows, [title, *(name.replace("_", " ") for name in frame.columns)])] if rows else []
    )


@contextmanager
def anonymously() -> Iterator[None]:
    """Within this, no summary names a row or a cluster."""
    token = _ANONYMOUS.set(True)
    try:
        yield
    finally:
        _ANONYMOUS.reset(token)


def assemble(
    study: Study, answer: str, tables: Sequence[Table], findings: Iterable[Finding]
) -> Summary:
    """A summary that opens with ``answer``, and has its warnings before its notes."""
    shown = [finding.labelled(study.design.names.labels) for finding in findings]
    if _ANONYMOUS.get():
        shown = [finding.anonymous for finding in shown]
    findings = merged(shown)
    notes = [finding.text for finding in findings if finding.category is None]
    warnings = [finding.text for finding in findings if finding.category is not None]
    return Summary(tables, notes, warnings, answer)
