"""What a reader of any result should know about the nuisances and rows behind it."""

from collections.abc import Sequence

from ...design.design import Design
from ...exceptions import Note
from ...nuisance.fitted import Nuisances
from .models import linear_model
from .overlap import arm_overlap, source_overlap
from .sizes import sizes

TRIAL = ("sampling score", "trial propensity", "trial control outcome", "trial treated outcome")
COHORT = ("cohort propensity", "cohort control outcome", "cohort treated outcome")


def review(
    design: Design, nuisances: Nuisances, names: Sequence[str], strict: bool = True
) -> list[Note]:
    """Notes on the named nuisances that are fitted. If strict, complete separation raises."""
    fits = {name: nuisances.fitted[name] for name in names if name in nuisances.fitted}
    notes: list[Note] = []
    for name, fit in fits.items():
        notes += linear_model(design, name, fit, strict)
    clipped = {name: fit.n_clipped for name, fit in fits.items()}
    if any(clipped.values()):
        counts = ", ".join(f"{name} {count:,}" for name, count in clipped.items() if count)
        notes.append(
            Note(f"Rows clipped to [{nuisances.clip:g}, {1 - nuisances.clip:g}]: {counts}.")
        )
    if "sampling score" in fits:
        notes += source_overlap(nuisances)
    if "cohort propensity" in fits:
        notes += arm_overlap(nuisances)
    return notes + list(sizes(design, "cohort propensity" in fits))
