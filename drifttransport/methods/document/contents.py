"""Choose a report's results, and make a section of each."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..._utils.text import call_arguments
from ...estimation.requirements import has_outcome
from ...exceptions import BootstrapError, SolverError, quietly
from ...formula.scope import Scope
from ...report.results import BaseResults, anonymously
from ...report.wording import treatments
from ..combined.results import CombinedResults
from ..curves.results import CurveResults
from ..diagnostics.balance import diagnose
from ..diagnostics.results import DiagnosticsResults
from ..indirect import IndirectResults
from ..minimax.path_results import PathResults
from ..sensitivity.results import SensitivityResults
from ..subgroups.results import GroupResults
from ..subgroups.several import GroupingsResults
from .page import Picture, Report, Section
from .provenance import provenance

_REFUSALS = (ValueError, SolverError, BootstrapError)
_GAMMAS = [1, 1.2, 1.5, 2, 3, 5]
_MOST_GROUPINGS = 6
_MOST_LEVELS = 6


class _LeftOut(ValueError):
    """A part that does not apply."""


def _named_results(results: Any) -> list[tuple[str | None, Any]]:
    if isinstance(results, Mapping):
        named: list[tuple[str | None, Any]] = [(str(name), one) for name, one in results.items()]
    else:
        several = results if isinstance(results, list | tuple) else [results]
        named = [(None, one) for one in several if one is not None]
    for _, result in named:
        if not isinstance(result, BaseResults):
            raise ValueError(
                "results must be results of the model's methods, alone or in a list or a mapping, "
                "as in results=[model.combine(), model.subgroups('sex')]; "
                f"got {type(result).__name__}."
            )
    return named


def _digits(result: Any) -> int:
    """Enough decimals for the shortest interval."""
    frame = result.estimates()
    lengths = frame["ci_upper"] - frame["ci_lower"]
    shortest = lengths[lengths > 0].min()
    return int(np.clip(2 - np.floor(np.log10(shortest)), 1, 8)) if 0 < shortest < np.inf else 3


class _Contents:
    """The results that the user gave take the place of those that would be worked out."""

    def __init__(self, model: Any, results: Any) -> None:
        self.model = model
        self.given = _named_results(results)
        self.calls: list[str] = []
        self.answer: CombinedResults | None = None

    def _taken(self, *kinds: type) -> Any:
        """The first of the given results of these kinds that is this model's."""
        for position, (_, result) in enumerate(self.given):
            if result.model is self.model and isinstance(result, kinds):
                return self.given.pop(position)[1]
        return None

    def _called(self, method: str, *arguments: Any, **options: Any) -> Any:
        result = getattr(self.model, method)(*arguments, **options)
        shown = filter(None, [*map(repr, arguments), call_arguments(options)])
        self.calls.append(f"{method}({', '.join(shown)})")
        return result

    def _limits(self) -> dict[str, Any]:
        """The answer's limits, as another method's options."""
        answer = self.answer
        if answer is None:
            raise _LeftOut("There is no combined answer.")
        if isinstance(answer, IndirectResults):
            raise _LeftOut("The other study is known only by its published figures.")
        limits: dict[str, Any] = {"max_drift": float(answer.max_drift), "strict": answer.strict}
        if answer._study.plan.uses_gamma:
            r2 = None if answer.max_r2 is None else float(answer.max_r2)
            limits |= {"gamma": float(answer.gamma), "max_r2": r2}
        return limits

    def the_answer(self, title: str) -> Section:
        answer = self._taken(CombinedResults)
        if answer is None:
            answer = self._called("combine")
        else:
            self.calls.append(answer._call)
        self.answer = answer
        summary = answer.summary(digits=_digits(answer))
        more = summary.tables[2:] if answer._controls is None else []
        caption = "The combined answer, beside each source alone."
        section = Section.of(title, summary, Picture.of(answer.plot(), caption))
        return replace(section, tables=[summary.tables[1], *more, summary.tables[0]])

    def paragraph(self, title: str) -> Section:
        if self.answer is None:
            raise _LeftOut("There is no combined answer.")
        return Section(title, paragraphs=[self.answer.describe()])

    def controls(self, title: str) -> Section:
        answer = self.answer
        if answer is None or answer._controls is None:
            raise _LeftOut("None were given. Pass results=model.combine(negative_controls=[...]).")
        picture = Picture.of(answer.plot_negative_controls(), "Each control against its allowance.")
        lead = " ".join(answer._more_sentences(0.05))
        return Section(title, lead=lead, tables=answer._more_tables(3), pictures=[picture])

    def design(self) -> list[Section]:
        found = self._taken(DiagnosticsResults)
        if found is None:
            is_indirect = isinstance(self.answer, IndirectResults)
            study = self.answer._study if self.answer and is_indirect else self.model._study
            found = diagnose(self.model, study)
            self.calls.append("diagnostics()")
        summary = found.summary()
        flow = Picture.of(found.plot("flow"), "Rows from those given to those analysed.")
        pictures = [
            Picture.of(found.plot(), "Overlap, and balance before and after weighting."),
            Picture.of(found.plot("weights"), "The weights."),
        ]
        checks = Section.of("Balance and checks", summary, *pictures)
        return [
            Section("Flow of participants", pictures=[flow]),
            Section("Table 1", tables=[found._characteristics_table()]),
            replace(checks, tables=[found._checks_table(3), *found._balance_tables(3)]),
        ]

    def _groupings(self) -> list[str]:
        """The covariates with few values."""
        design = self.model._study.design
        scope = Scope(design.frame, {})
        names = design.features["covariates"].terms.columns
        counts = {name: scope.column(name).take(design.positions).nunique() for name in names}
        return [name for name in names if 1 < counts[name] <= _MOST_LEVELS][:_MOST_GROUPINGS]

    def subgroups(self, title: str) -> Section:
        found = self._taken(GroupingsResults, GroupResults)
        notes = []
        if found is None:
            options = {**self._limits(), "benchmark": "strongest", "effect": self._effect}
            self.model._study.plan.require_subgroups()
            usable = []
            for name in self._groupings():
                try:
                    self.model.subgroups(name, **options)
                    usable.append(name)
                except _REFUSALS as refusal:
                    notes.append(str(refusal))
            if not usable:
                raise _LeftOut(
                    " ".join(notes) or "No covariate has a few levels. Pass some in results=."
                )
            found = self._called("subgroups", usable, **options)
            notes.append(
                "These are the covariates with few levels. They were not chosen in advance."
            )
        picture = Picture.of(found.plot(), "The effect in each subgroup.")
        section = Section.of(title, found.summary(digits=_digits(found)), picture)
        return replace(section, notes=section.notes + notes)

    @property
    def _effect(self) -> str:
        return "difference" if self.answer is None else self.answer.effect

    def sensitivity(self, title: str) -> Section:
        found = self._taken(SensitivityResults)
        if found is None:
            r2 = self._limits().get("max_r2")
            found = self._called("sensitivity", effect=self._effect, max_r2=r2)
        caption = "What the strict interval shows, as the limits grow."
        return Section.of(title, found.summary(), Picture.of(found.plot(), caption))

    def curves(self, title: str) -> Section:
        found = self._taken(CurveResults)
        if found is None:
            outcome = self.model._study.design.outcome
            if not outcome.is_timed:
                raise _LeftOut("The outcome is not a time to an event.")
            limits = self._limits()
            if self._effect != "difference" or not outcome.is_risk:
                del limits["max_drift"], limits["strict"]  # the curves' δ is a risk difference
            found = self._called("curves", **limits)
        picture = Picture.of(found.plot(), "Each arm's risk over time, and their difference.")
        return Section.of(title, found.summary(digits=3), picture)

    def the_papers(self, title: str) -> Section:
        found = self._taken(PathResults)
        if found is None:
            study = self.model._study
            has_sandwich = study.learner_label == "linear" and study.split != "holdout"
            errors = {"cov_type": "sandwich"} if has_sandwich else {"n_boot": 0}
            found = self._called("fit_path", _GAMMAS, **errors)
        picture = Picture.of(found.plot(), "The minimax estimate and the bounds, over Γ.")
        section = Section.of(title, found.summary(digits=_digits(found)), picture)
        # Its warnings concern an estimate that is not the answer, so they stay beside it.
        own = [text for text in section.warnings if text not in self._answers_warnings()]
        return replace(section, notes=own + section.notes, warnings=[])

    def _answers_warnings(self) -> list[str]:
        return [] if self.answer is None else self.answer.summary().warnings

    def further(self) -> list[Section]:
        sections = []
        for name, result in self.given:
            summary = result.summary()
            section = Section.of(name or summary.tables[0].title, summary)
            with suppress(AttributeError):  # a test has no plot
                section.pictures.append(Picture.of(result.plot(), section.title))
            sections.append(replace(section, tables=summary.tables))
        return sections


def _attempt(title: str, make: Callable[[str], Section]) -> Section:
    try:
        return make(title)
    except _REFUSALS as refusal:
        return Section(title, omitted=str(refusal))


def _default_title(model: Any, answer: CombinedResults | None) -> str:
    study = model._study if answer is None else answer._study
    if not has_outcome(study):
        return f"Design of a study of {treatments(study)}"
    return f"The effect of {treatments(study)} on {study.design.outcome_title}"


def report(model: Any, results: Any, title: str | None, version: str) -> Report:
    contents = _Contents(model, results)
    with quietly(), anonymously():  # the page shows the warnings
        sections = [
            _attempt("The answer", contents.the_answer),
            _attempt("Methods and results", contents.paragraph),
            *contents.design(),
            _attempt("Subgroups", contents.subgroups),
            _attempt("Sensitivity", contents.sensitivity),
            _attempt("Risk over time", contents.curves),
            _attempt("Negative controls", contents.controls),
            _attempt("The minimax estimate of Mao, Cui and Yang", contents.the_papers),
            *contents.further(),
        ]
    sections.append(provenance(model, contents.calls, version))
    heading = _default_title(model, contents.answer) if title is None else str(title)
    return Report(heading, sections)
