"""Refit a study's models without some of its terms."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ..._utils.parallel import Execution
from ..._utils.typing import IntArray
from ...data.design import Design
from ...estimation.study import Study
from ...nuisance.fitted import Nuisances
from ...nuisance.linear import LinearLearner
from ...nuisance.regression import NuisanceKey

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Reduced:
    """Nuisances that lack some terms, and by role the positions of those terms' columns."""

    nuisances: Nuisances
    positions: Mapping[str, IntArray]

    def columns(self, name: NuisanceKey) -> IntArray:
        return self.positions[self.nuisances.spec.role(name)]


#: Compares a study's nuisances with others that lack some terms.
Measure = Callable[[Study, Reduced], T]


def terms_of(design: Design, roles: Iterable[str]) -> list[str]:
    """The terms that any of these learners sees."""
    terms: list[str] = []
    for role in roles:
        terms += design.features[role].term_columns
    return list(dict.fromkeys(terms))


def with_relatives(design: Design, terms: Sequence[str]) -> list[str]:
    """The terms, and any that use all of one's variables, such as its square or interactions.

    Left in, those would stand in for it, by an amount that turns on its origin.
    """
    variables = {}
    for features in design.features.values():
        variables.update(features.terms.variables)
    left_out = [variables[term] for term in terms if variables[term]]
    relatives = []
    for term, used in variables.items():
        if term in terms or any(own <= used for own in left_out):
            relatives.append(term)
    return relatives


def _positions(study: Study, terms: Sequence[str]) -> dict[str, IntArray]:
    """By role, the columns of the terms and their relatives."""
    terms = with_relatives(study.design, terms)
    found = {}
    for role in study.design.sample.features:
        columns = study.design.features[role].term_columns
        found[role] = np.array([j for term in terms for j in columns.get(term, ())], dtype=int)
    return found


def without(study: Study, terms: Sequence[str]) -> Reduced:
    """Unfitted nuisances in which no model sees the terms."""
    full = study.nuisances().template()
    left_out = _positions(study, terms)
    features = dict(full.sample.features)
    learners = dict(full.spec.learners)
    starts = dict(full.starts)
    reduced = {}  # roles that share a matrix also share what is left of it
    for role, matrix in full.sample.features.items():
        positions = left_out[role]
        if not len(positions):
            continue
        learner = learners[role]
        if isinstance(learner, LinearLearner):
            learners[role], span = learner.without(positions)
            if id(matrix) not in reduced:
                reduced[id(matrix)] = (span.T @ matrix.T).T
            features[role] = reduced[id(matrix)]
            for name, start in full.starts.items():
                if full.spec.role(name) == role:
                    starts[name] = start @ span
        else:  # a constant in the term's place leaves a pipeline the columns that it expects
            features[role] = matrix.copy(order="F")
            features[role][:, positions] = matrix[0, positions]
    sample = replace(full.sample, features=features)
    spec = replace(full.spec, learners=learners)
    lender = study.nuisances().observation
    return Reduced(Nuisances.of(sample, spec, full.folds, starts, lender), left_out)


def _leave_out(job: tuple[Measure[T], Study], term: str) -> T:
    measure, study = job
    return measure(study, without(study, [term]))


def by_term(
    study: Study, terms: Sequence[str], measure: Measure[T], execution: Execution
) -> dict[str, list[T]]:
    """In each imputation, compare the nuisances with those that lack each of the terms."""

    def make() -> dict[str, list[T]]:
        found: dict[str, list[T]] = {term: [] for term in terms}
        with execution.bar(len(terms) * len(study.each), "benchmarks", "term") as bar:
            for part in study.each:
                values = execution.map(_leave_out, (measure, part), terms)
                for term, value in zip(terms, values, strict=True):
                    found[term].append(value)
                    bar.update()
        return found

    return study.cached(make, "benchmarks", measure.__name__)
