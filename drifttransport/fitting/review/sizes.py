"""Too few rows or clusters."""

from collections.abc import Iterator

import numpy as np

from ..._checks import plural
from ...design.build import Design
from ...exceptions import (
    Note,
    SmallSampleWarning,
)
from ...nuisance.fitted import ARMS

FEW_CLUSTERS = 20


def sizes(design: Design, cohort_arms: bool) -> Iterator[Note]:
    sample = design.sample
    enough = max(10, 3 * sample.features["outcome"].shape[1])
    for trial in (True, False) if cohort_arms else (True,):
        for arm, name in enumerate(ARMS):
            count = int(np.count_nonzero(sample.cell(trial, arm)))
            if count < enough:
                yield Note(
                    f"The {'trial' if trial else 'cohort'} has only {count} {name} rows in "
                    f"{design.labels['treatment']!r}; below {enough}, errors are unreliable. "
                    "Use fewer covariates or more data.",
                    SmallSampleWarning,
                )
            if (clusters := sample.clusters_in(trial, arm)) < FEW_CLUSTERS // 2:
                yield Note(
                    f"The {'trial' if trial else 'cohort'}'s {name} rows lie in only {clusters} "
                    f"clusters; below {FEW_CLUSTERS // 2}, intervals run too narrow.",
                    SmallSampleWarning,
                )
    if sample.clusters is None:
        return
    found = {"trial": sample.clusters[sample.trial], "cohort": sample.clusters[sample.cohort]}
    for source, codes in found.items():
        count = len(np.unique(codes))
        if count < FEW_CLUSTERS:
            yield Note(
                f"The {source} has only {plural(count, 'cluster')} in "
                f"{design.labels['groups']!r}; below {FEW_CLUSTERS}, intervals run too narrow.",
                SmallSampleWarning,
            )
    shared = len(np.intersect1d(found["trial"], found["cohort"]))
    if shared:
        yield Note(
            f"{plural(shared, 'cluster label')} in both sources: each is taken as one cluster, "
            "and the bootstrap draws clusters from both sources together."
        )
