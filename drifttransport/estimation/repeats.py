"""Repeated cross-fitting (Chernozhukov et al., 2018, section 3.4).

Each split is a part of the study, as an imputation is. Rubin's rules then give the mean over the
splits, with their mean variance plus the variance between them.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._utils.rebuilt import map_each
from ..nuisance.protocols import RandomLearner
from .study import Study

MOST_REPEATS = 1000


def split_seeds(seed: int, count: int) -> list[int]:
    """A seed for each split. The first is the model's own, and more splits add to fewer."""
    others = np.random.default_rng([seed, 4]).integers(2**31, size=count - 1)
    return [seed, *others.tolist()]


def _with_seed(study: Study, seed: int) -> Study:
    """A study of one frame, with other folds and its learners seeded afresh."""
    if seed == study.seed:
        return study
    learners = dict(study.spec.learners)
    for role, learner in learners.items():
        if isinstance(learner, RandomLearner):
            learners[role] = learner.reseeded(seed)
    shared = study.spec.shared
    if shared is not None:
        shared = shared.for_seed(seed)
    return replace(study, seed=seed, spec=replace(study.spec, learners=learners, shared=shared))


def resplits(study: Study, count: int) -> Iterator[Study]:
    """A study of one frame under ``count`` splits, starting with its own."""
    for seed in split_seeds(study.seed, count):
        yield _with_seed(study, seed)


def has_random_fits(study: Study) -> bool:
    return study.split != "none" or study.learner_label != "linear"


def split_count(study: Study) -> int:
    """The number of splits that the study's estimates are averaged over."""
    return len(study.each) if study.n_rep > 1 and has_random_fits(study) else 1


def repeated(study: Study, n_rep: int) -> Study:
    """The study under ``n_rep`` splits or, with imputation, under one for each imputation."""
    if n_rep == 1:
        return study
    study = study.mapped(lambda part: replace(part, n_rep=n_rep))
    if not has_random_fits(study):
        return study
    if not study.imputed:
        return Study.pooling(list(resplits(replace(study, repeats_only=True), n_rep)))
    count = len(study.each)
    if n_rep > count:
        raise ValueError(
            f"Each imputation gets one split of its own, so n_rep={n_rep} needs as many "
            f"imputations, and there are {count}. Use more imputations, or n_rep={count}."
        )
    seeds = split_seeds(study.seed, count)
    return Study.pooling(map_each(_with_seed, study.each, seeds))
