"""A study for each imputation of the missing covariates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._utils.parallel import Execution
from .._utils.rebuilt import Rebuilt
from .._utils.typing import Mask
from ..data.imputation import Donors, Gaps, filled
from ..data.roles import ModelOptions
from ..data.subset import subset_mask
from ..formula.scope import Scope
from .study import Study

MOST_IMPUTATIONS = 1000
# A fitted study takes about 35 bytes for each row and column, and as much as ten columns besides.
# Imputations past this many such cells are built afresh on each use.
KEPT_CELLS = 8_000_000

Builder = Callable[[ModelOptions, pd.DataFrame], Study]


@dataclass(frozen=True, eq=False)
class _Imputations:
    """Builds each imputation's study, from its donors and any subset."""

    build: Builder
    options: ModelOptions
    frame: pd.DataFrame
    donors: list[Donors]
    subsets: list[Mask | None]

    def study(self, number: int) -> Study:
        options = replace(self.options, subset=self.subsets[number])
        return self.build(options, filled(self.frame, self.donors[number]))

    def transient(self, number: int) -> Study:
        study = self.study(number)
        sample = replace(study.design.sample, sketch_seed=number)
        return replace(study, design=replace(study.design, sample=sample))


def imputed_studies(
    build: Builder,
    freeze: Callable[[], tuple[Builder, ModelOptions]],
    gaps: Gaps,
    scope: Scope,
    options: ModelOptions,
    seed: int,
) -> Sequence[Study]:
    """``freeze`` gives ``build`` and the options as copies that the user's changes do not reach."""
    count = options.n_imputations
    donors = []
    subsets: list[Mask | None] = []
    with Execution().bar(count, "imputations", "frame") as bar:
        for own in gaps.draw(count, seed):
            donors.append(own)
            subset = None if options.subset is None else gaps.chosen
            if gaps.deciding:
                subset = subset_mask(filled(scope.frame, own), options.subset)
            subsets.append(subset)
            bar.update()
    imputations = _Imputations(build, options, scope.frame, donors, subsets)
    first = imputations.study(0)
    cells = len(first.design.sample) * (first.width + 10)
    n_kept = int(np.clip(KEPT_CELLS // cells, 1, count))
    kept = [first, *map(imputations.study, range(1, n_kept))]
    if n_kept == count:
        return kept
    build, options = freeze()
    return Rebuilt(kept, replace(imputations, build=build, options=options).transient, count)
