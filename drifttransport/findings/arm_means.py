"""What comes of comparing each arm's mean in the cohort with the trial's prediction of it."""

from dataclasses import dataclass

from .._utils.text import plural
from .base import Finding


@dataclass(frozen=True)
class ArmMeansDiffer(Finding):
    """The ``arms`` whose two means differ at p < ``level``."""

    arms: tuple[str, ...]
    level: float

    @property
    def text(self) -> str:
        return (
            f"The cohort's {' and '.join(self.arms)} mean is not what the trial predicts (p < "
            f"{self.level:g}), through drift, hidden confounding or poor overlap. The effect may "
            "still carry over."
        )


@dataclass(frozen=True)
class ArmMeansOmitRows(Finding):
    """The number of the cohort's rows that the means do not use."""

    count: int

    @property
    def text(self) -> str:
        rows = plural(self.count, "cohort row")
        return f"The arms' means leave out {rows} with no treatment or outcome to use."


@dataclass(frozen=True)
class ArmMeansRefused(Finding):
    """The means could not be estimated, with this ``error``."""

    error: str

    @property
    def text(self) -> str:
        return f"The arms' means could not be compared. {self.error}"
