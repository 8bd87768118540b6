"""Decide which rows are used, and count those that are not."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import listing, plural
from .._typing import Array, Mask
from ..exceptions import DataError, Note
from .scope import Scope


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of the frame in use, their sources, and the dropped rows' counts by source."""

    used: Mask
    in_trial: Mask
    dropped: dict[str, int]
    notes: tuple[Note, ...]


def choose_rows(
    scope: Scope,
    chosen: Mask,
    source: Array,
    source_name: str,
    everywhere: list[Any],
    responses: list[list[str]],
    missing: str,
    weights: Array | None,
) -> Rows:
    """Drop the chosen rows that lack something they need, or have no weight.

    Every row needs its ``source`` and the columns in ``everywhere``. The columns of the
    ``responses``, outcome and treatment, are needed in the trial only.
    """
    trial, cohort = source == 1, source == 0
    for label, rows in (("trial", trial), ("cohort", cohort)):
        if not rows.any():
            raise DataError(
                f"Column {source_name!r} marks no row as the {label}'s. Stack both sources in "
                "the data, or pass the cohort as target=."
            )
    gaps = {source_name: chosen & np.isnan(source)}
    partial = {}
    for name in dict.fromkeys([*everywhere, *(name for part in responses for name in part)]):
        absent = ~scope.observed([name])
        if not absent.any():
            continue
        for label, rows in (("trial", trial), ("cohort", cohort)):
            if absent[rows].all() and (label == "trial" or name in everywhere):
                raise DataError(
                    f"Column {name!r} has no values in the {label}. Give it values there "
                    "(1 for a weight that does not apply), or leave it out of the model."
                )
        gaps[name] = absent & (trial | cohort if name in everywhere else trial)
        partial[name] = absent & cohort & ~absent[cohort].all()
    if missing == "raise":
        _refuse_gaps(scope, {name: gap | partial.get(name, False) for name, gap in gaps.items()})

    incomplete = np.logical_or.reduce(list(gaps.values()))
    weightless = np.zeros_like(chosen) if weights is None else chosen & ~incomplete & (weights == 0)
    used = chosen & ~incomplete & ~weightless
    culprits = listing(name for name, gap in gaps.items() if gap.any())
    groups = {"trial": trial, "cohort": cohort, "unknown source": gaps[source_name]}
    notes = []
    for lost, reason in ((incomplete, f"a missing {culprits}"), (weightless, "a weight of zero")):
        counts = {label: int((lost & rows).sum()) for label, rows in groups.items()}
        if lost.any():
            shown = ", ".join(f"{label} {count:,}" for label, count in counts.items() if count)
            notes.append(Note(f"Dropped {plural(int(lost.sum()), 'row')} with {reason}: {shown}."))
    for label in ("trial", "cohort"):
        if not used[groups[label]].any():
            raise DataError(f"No {label} row is left. {' '.join(note.text for note in notes)}")
    dropped = {label: int((rows & ~used).sum()) for label, rows in groups.items()}
    return Rows(used, trial[used], dropped, tuple(notes))


def _refuse_gaps(scope: Scope, gaps: dict[Any, Mask]) -> None:
    for name, gap in gaps.items():
        if gap.any():
            raise DataError(
                f"Column {name!r} is missing in {plural(int(gap.sum()), 'row')} (index "
                f"{listing(scope.frame.index[gap][:5])}). Fill them in, or pass missing='drop'."
            )
