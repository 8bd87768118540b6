"""A study's models without some of its terms.

The models of dropout and censoring keep every term, since those are no part of either bias.
"""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from ..._utils.parallel import Execution
from ..._utils.typing import IntArray
from ...data.design import Design
from ...estimation.study import Study
from ...nuisance.fitted import Nuisances
from ...nuisance.linear import LinearLearner
from ...nuisance.reduced import Reduction, RestrictedLearner
from ...nuisance.regression import NuisanceKey, Regression

T = TypeVar("T")

_MOST_AT_ONCE = 32  # terms, and never more than a quarter of the columns
# In a wide logistic model, a term this weak leaves each row's variance as it was.
_WIDE = 30
_WEAK = 0.05
_LONG_SECONDS = 30


@dataclass(frozen=True, eq=False)
class Reduced:
    """Nuisances that lack some terms, and by role the positions of those terms' columns."""

    nuisances: Nuisances
    positions: Mapping[str, IntArray]

    def columns(self, name: NuisanceKey) -> IntArray:
        return self.positions[self.nuisances.spec.role(name)]


@dataclass(frozen=True)
class Measure(Generic[T]):
    """Compares a study's nuisances with others that lack some terms.

    ``models`` fits those that it reads, and gives the rows read of each. ``needs_errors`` says
    whether it reads their errors too. A ``rough`` one takes a logistic model after a single step.
    """

    compare: Callable[[Study, Reduced], T]
    models: Callable[[Study], dict[NuisanceKey, slice]]
    needs_errors: bool = False
    rough: bool = False


def terms_of(design: Design, roles: Iterable[str]) -> list[str]:
    """The terms that any of these learners sees."""
    terms: list[str] = []
    for role in roles:
        terms += design.features[role].term_columns
    return list(dict.fromkeys(terms))


def positions_of(study: Study, terms: Sequence[str]) -> dict[str, IntArray]:
    """By role, the columns of the terms, and of any that use all of one's variables.

    Left in, a square or interaction would stand in for it, by an amount that turns on its origin.
    """
    design = study.design

    def read() -> tuple[dict[str, set[Any]], dict[str, dict[str, IntArray]]]:
        variables = {}
        for features in design.features.values():
            variables.update(features.terms.variables)
        roles = design.sample.features
        return variables, {role: design.features[role].term_columns for role in roles}

    variables, columns = study.cached(read, "terms")
    left_out = [variables[term] for term in terms if variables[term]]
    relatives = [
        term
        for term, used in variables.items()
        if term in terms or any(own <= used for own in left_out)
    ]
    return {
        role: np.array([j for term in relatives for j in own.get(term, ())], dtype=int)
        for role, own in columns.items()
    }


def reduction(study: Study, name: NuisanceKey) -> Reduction | None:
    """None unless the model is fitted, by the built-in regression, to all of its rows."""
    full = study.nuisances()
    learner = full.spec.learner(name)
    fit = full.fitted.get(name)
    if fit is None or full.folds.labels is not None or type(learner) is not LinearLearner:
        return None
    if learner.rotation is None or fit.task.features is not full.family(name).features(name):
        return None
    return full.cached(partial(Reduction, fit, learner.rotation), "reduction", name)


def unfitted(study: Study, left_out: Mapping[str, IntArray]) -> Reduced:
    """Nuisances in which no model sees these columns."""
    full = study.nuisances()
    features = dict(full.sample.features)
    learners = dict(full.spec.learners)
    for role, matrix in full.sample.features.items():
        positions = left_out[role]
        learner = learners[role]
        if not len(positions):
            continue
        if type(learner) is LinearLearner:
            learners[role] = RestrictedLearner(learner.rotation, positions=positions)
        elif isinstance(learner, LinearLearner):
            learners[role], span = learner.without(positions)
            features[role] = (span.T @ matrix.T).T
        else:  # a constant in the term's place leaves a pipeline the columns that it expects
            features[role] = matrix.copy(order="F")
            features[role][:, positions] = matrix[0, positions]
    shared = None
    if full.spec.shared is not None and not is_quick(study):
        shared = full.spec.shared.without(left_out)
    changes: dict[str, Any] = {
        "sample": replace(full.sample, features=features),
        "spec": replace(full.spec, learners=learners, shared=shared),
    }
    weighting = replace(full.weighting, starts=full.weighting.coefficients(), fitted={}, **changes)
    outcomes = replace(full.outcomes, starts=full.outcomes.coefficients(), fitted={}, **changes)
    return Reduced(Nuisances(weighting, outcomes), left_out)


def _adopt(study: Study, reduced: Reduced, fit: Regression, *, errors: str | None) -> None:
    """Give the reduced nuisances one of their fits, and any ``"exact"`` or ``"quick"`` errors."""
    name = fit.task.name
    family = reduced.nuisances.family(name)
    family.fitted[name] = fit
    source = reduction(study, name)
    if errors is None or name.role != "outcome" or source is None:
        return
    positions = reduced.columns(name)
    learner = family.spec.learner(name)
    is_wide = fit.task.features.shape[1] > _WIDE
    is_slight = errors == "quick" and is_wide and source.strength(source.step(positions)) < _WEAK
    if is_slight or not source.model.logistic:
        whole = study.nuisances().leverage(source.fit)
        family.cached(partial(whole.without, fit, positions), "leverage", name)
    elif isinstance(learner, RestrictedLearner):
        _, span = learner.reduction
        family.fitted[name] = replace(fit, models=(replace(fit.linear_models[0], span=span),))


def without_each(
    study: Study, term_sets: Sequence[Sequence[str]], measure: Measure[Any], *, exact: bool = True
) -> Iterator[Reduced]:
    """The nuisances without each set of terms. What does not follow from a full fit is refitted."""
    full = study.nuisances()
    each = [unfitted(study, positions_of(study, terms)) for terms in term_sets]
    errors = None
    if measure.needs_errors:
        errors = "exact" if exact else "quick"
    for name, rows in measure.models(study).items():
        changed = [reduced for reduced in each if len(reduced.columns(name))]
        for reduced in each:
            if reduced not in changed and name in full.fitted:
                reduced.nuisances.family(name).fitted[name] = full.fitted[name]
        source = reduction(study, name)
        if source is None:
            continue
        fits = source.fits([own.columns(name) for own in changed], rows, converge=not measure.rough)
        for reduced, fit in zip(changed, fits, strict=True):
            if fit is not None:
                _adopt(study, reduced, fit, errors=errors)
    while each:  # so that each is freed after its use
        yield each.pop(0)


def _leave_out(job: tuple[Measure[T], Study, bool], terms: Sequence[str]) -> list[T]:
    measure, study, exact = job
    each = without_each(study, [[term] for term in terms], measure, exact=exact)
    return [measure.compare(study, reduced) for reduced in each]


def is_quick(study: Study) -> bool:
    """Whether the models without a term follow from the full fits."""
    learners = study.spec.learners.values()
    return study.split == "none" and all(isinstance(one, LinearLearner) for one in learners)


def _say_how_long(bar: Any, seconds: float, count: int) -> None:
    if seconds > _LONG_SECONDS and not bar.disable:
        bar.write(
            f"Refitting the models without each of {count} terms will take about "
            f"{seconds / 60:.1f} minutes. To shorten it, name one term in benchmark=, give gamma= "
            "and max_drift=, or raise n_jobs.",
            file=sys.stderr,
        )


def by_term(
    study: Study,
    terms: Sequence[str],
    measure: Measure[T],
    execution: Execution,
    *,
    exact: bool = True,
) -> dict[str, list[T]]:
    """In each imputation, compare the nuisances with those that lack each of the terms."""
    quick = is_quick(study)
    exact = exact or not quick or study.width <= _WIDE
    kept: dict[str, list[T]] = study.cached(dict, "benchmarks", measure, exact)
    found: dict[str, list[T]] = {term: [] for term in terms if term not in kept}
    new = list(found)
    size = int(np.clip(study.width // 4, 1, _MOST_AT_ONCE)) if quick else 1
    batches = [new[start : start + size] for start in range(0, len(new), size)]
    if quick:  # sending the fits to a worker would cost more than it saves
        execution = replace(execution, n_jobs=1)
    parts = study.each if new else []
    started = time.perf_counter()
    done = 0
    with execution.bar(len(new) * len(parts), "benchmarks", "term") as bar:
        for part in parts:
            measure.models(part)
            values = execution.map(_leave_out, (measure, part, exact), batches)
            for batch, own in zip(batches, values, strict=True):
                for term, value in zip(batch, own, strict=True):
                    found[term].append(value)
                if not (done or quick):
                    rounds = np.ceil(len(new) / execution.workers) * len(parts)
                    _say_how_long(bar, rounds * (time.perf_counter() - started), len(new))
                done += len(batch)
                bar.update(len(batch))
    kept.update(found)
    return {term: kept[term] for term in terms}
