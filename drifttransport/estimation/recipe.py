"""What a model was built from, kept as it was, so that it can be built for another outcome."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import cloudpickle
import joblib
import numpy as np
import pandas as pd

from .._utils.checks import check_integer
from ..data.arrays import ArrayNames
from ..data.moments import Moments
from ..data.roles import ModelOptions
from ..exceptions import FormulaError
from ..formula.parsing import Formula, _separators, split_formula
from ..formula.scope import Picklable, Recording, snapshot
from ..nuisance.learners import LearnerChoice
from ..nuisance.shared import SharedFits
from .repeats import MOST_REPEATS, repeated
from .setup import set_up
from .study import Study


@dataclass(frozen=True, kw_only=True)
class OtherOutcome:
    """An outcome as the user wrote it, with the names in scope; see ``with_outcome``."""

    code: Any
    namespace: Mapping[str, Any]
    horizon: Any = None
    survival: Any = None
    cause: Any = None
    censored: Any = None


def replace_outcome(formula: str, outcome: str) -> str:
    """The text of a formula with another left side."""
    tilde = _separators(formula)[0]
    return f"{outcome.strip()} {formula[tilde:]}"


class _Subset:
    """A ``subset`` function that notes its answers, since it may not give them again."""

    def __init__(self, function: Callable[[pd.DataFrame], Any]) -> None:
        self._function = function
        self.answers: list[Any] = []

    def __call__(self, frame: pd.DataFrame) -> Any:
        self.answers.append(self._function(frame))
        return self.answers[-1]


def _words(*codes: Any) -> set[str]:
    return {word for code in codes if code for word in re.findall(r"\w+", str(code))}


def _words_beside_outcome(formula: Formula, options: ModelOptions) -> set[str]:
    codes: list[Any] = [formula.treatment, formula.covariates, formula.drift]
    codes += [options.cohort_only, options.trial_only]
    codes += LearnerChoice.of(options.learner, dropout=True).terms.values()
    if isinstance(options.target, Moments):
        codes += options.target.means
    return _words(*codes)


def _frozen(options: ModelOptions, seed: int) -> ModelOptions:
    """Options that the user's later changes do not reach. A cohort's rows are in the frames."""
    target = options.target if isinstance(options.target, Moments) else None
    random_state = None if options.random_state is None else seed
    options = replace(options, target=target, random_state=random_state)
    values = {field.name: getattr(options, field.name) for field in fields(options)}
    mutable = [name for name, value in values.items() if not (value is None or np.isscalar(value))]
    return replace(options, **{name: snapshot(values[name]) for name in mutable})


def _is_unchanged(now: Any, before: Any) -> bool:
    if now is before:
        return True
    digest = cloudpickle.dumps if callable(now) else joblib.hash
    return bool(digest(snapshot(now)) == digest(snapshot(before)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Recipe:
    """The arguments of `set_up`, and the fits that its models share.

    Attributes
    ----------
    frames, widths : list
        The model's own frames, and the number of the user's columns in each. Formulas add others.
    names : Picklable
        What the terms other than the outcome took from the caller's scope, and ``asked`` what they
        looked for there.
    censoring : str
        The user's option, which an outcome that is no time to an event leaves unused.
    """

    formula: Formula
    frames: list[pd.DataFrame]
    widths: list[int]
    names: Picklable
    asked: frozenset[str]
    options: Picklable
    censoring: str
    array_names: ArrayNames | None
    n_rep: int
    seed: int
    shared: SharedFits

    @classmethod
    def build(
        cls,
        formula: Formula,
        frames: list[pd.DataFrame],
        namespace: Mapping[str, Any],
        options: ModelOptions,
        *,
        n_rep: Any,
        array_names: ArrayNames | None = None,
    ) -> tuple["Recipe", Study]:
        """Set a study up, and keep what that took."""
        n_rep = check_integer("n_rep", n_rep, 1, MOST_REPEATS)
        widths = [frame.shape[1] for frame in frames]
        recording = Recording(namespace)
        subset = options.subset
        if callable(subset):
            subset = _Subset(subset)
        study = set_up(formula, frames, recording, replace(options, subset=subset), array_names)
        if isinstance(subset, _Subset) and len(subset.answers) == 1:
            options = replace(options, subset=subset.answers[0])
        asked = recording.asked & _words_beside_outcome(formula, options)
        recipe = cls(
            formula=formula,
            frames=frames,
            widths=widths,
            names=Picklable({name: snapshot(recording[name]) for name in asked & set(recording)}),
            asked=frozenset(asked),
            options=Picklable(_frozen(options, study.seed)),
            censoring=options.censoring,
            array_names=array_names,
            n_rep=n_rep,
            seed=study.seed,
            shared=SharedFits(),
        )
        return recipe, recipe._finished(study)

    def _finished(self, study: Study) -> Study:
        def sharing(part: Study) -> Study:
            return replace(part, spec=replace(part.spec, shared=self.shared))

        return repeated(study.mapped(sharing), self.n_rep)

    def read(self, outcome: OtherOutcome) -> tuple[Formula, ModelOptions]:
        """The formula and options for another outcome.

        A time to an event takes this one's horizon and reading unless it has its own, and its
        codes too if the event is the same.
        """
        if not isinstance(outcome.code, str):
            raise FormulaError(
                "The outcome must be a string, like a formula's left side: a column, an expression "
                f"or the name of a vector in scope; got {type(outcome.code).__name__}."
            )
        if not outcome.code.strip():
            raise FormulaError("The outcome is empty. Give a column or an expression.")
        parsed = split_formula(f"{outcome.code} ~ treatment | covariates")
        formula = replace(self.formula, outcome=parsed.outcome, event=parsed.event)
        own = self.options.value
        chosen = {"horizon": None, "survival": "risk", "cause": None, "censored": None}
        censoring = "augmented"
        if formula.event is not None:
            censoring = self.censoring
            chosen |= {"horizon": own.horizon, "survival": own.survival}
            if self.formula.event in (formula.event, (formula.event,)):
                chosen |= {"cause": own.cause, "censored": own.censored}
        for name in chosen:
            if getattr(outcome, name) is not None:
                chosen[name] = getattr(outcome, name)
        return formula, replace(own, censoring=censoring, **chosen)

    def _namespace(self, outcome: OtherOutcome) -> dict[str, Any]:
        """The outcome's names as they are now, and the other terms' as they were."""
        names = dict(self.names.value)
        for name in _words(outcome.code):
            if name not in outcome.namespace:
                continue
            value = outcome.namespace[name]
            if name not in self.asked:
                names[name] = value
            elif name in names and not _is_unchanged(value, names[name]):
                raise FormulaError(
                    f"{name!r} has changed since the model was built, and its other terms use it "
                    "too. Give the outcome's value another name, or build a new model."
                )
        return names

    def with_outcome(self, outcome: OtherOutcome) -> tuple["Recipe", Study]:
        """Set the study up again, since another outcome may change its rows and its plan."""
        formula, options = self.read(outcome)
        frames = []
        for frame, width in zip(self.frames, self.widths, strict=True):
            frames.append(frame.iloc[:, :width].copy(deep=False))
        namespace = self._namespace(outcome)
        study = set_up(formula, frames, namespace, options, self.array_names, seed=self.seed)
        recipe = replace(self, formula=formula, frames=frames, options=Picklable(options))
        return recipe, recipe._finished(study)
