"""Findings on a fit: its bootstrap, and what shaped a minimax estimate."""

from dataclasses import dataclass

from .._utils.text import confidence, listing, number
from ..exceptions import BootstrapWarning, OutsideBoundsWarning
from .base import Finding


@dataclass(frozen=True, kw_only=True)
class FailedDraws(Finding):
    """Bootstrap draws that gave no estimate. ``reason`` is the commonest error among them."""

    failed: int
    drawn: int
    reason: str
    with_reason: int

    category = BootstrapWarning

    @property
    def report(self) -> str:
        return (
            f"{self.failed} of {self.drawn} bootstrap draws failed, "
            f'{self.with_reason} with "{self.reason}"'
        )

    @property
    def text(self) -> str:
        return f"{self.report} The errors use the other draws, and may be too small."


@dataclass(frozen=True, kw_only=True)
class OutsideBounds(Finding):
    """Minimax estimates that their own Γ rules out, with the causes that apply.

    ``interval`` is that of the bounds at the first of the ``gammas``.
    """

    gammas: tuple[float, ...]
    alpha: float
    interval: tuple[float, float]
    depends_on_origin: bool
    penalised: bool
    box_active: bool

    category = OutsideBoundsWarning

    @property
    def text(self) -> str:
        where = f"the {confidence(self.alpha)} interval of the sharp bounds"
        if len(self.gammas) == 1:
            low, high = self.interval
            where += f", [{number(low)}, {number(high)}]"
        sentences = [f"At Γ = {_grid(self.gammas)} the minimax estimate lies outside {where}."]
        if self.depends_on_origin:
            sentences.append(
                "Its worst case moves with the outcome's origin and the treated share, not with "
                "confounding."
            )
        if self.penalised:
            sentences.append("The penalty pulls it to the trial's answer.")
        if self.box_active:
            sentences.append("The box limits it.")
        sentences.append("Report the bounds, or combine(), instead.")
        return " ".join(sentences)


@dataclass(frozen=True)
class ActiveBox(Finding):
    """The values of Γ at which a drift coefficient lies on the box."""

    gammas: tuple[float, ...]

    @property
    def text(self) -> str:
        return f"The box is active at Γ = {_grid(self.gammas)}: it limits the drift."


@dataclass(frozen=True)
class CollinearDrift(Finding):
    """The minimax problem has more than one solution."""

    @property
    def text(self) -> str:
        return (
            "The drift's columns are collinear in the cohort, so its coefficients are not unique, "
            "though its values there are."
        )


@dataclass(frozen=True)
class PenalisedFactors(Finding):
    """Factors in a penalised drift, whose levels are shrunk towards their reference."""

    factors: tuple[str, ...]

    @property
    def text(self) -> str:
        return f"The penalised fit depends on the reference level of {listing(self.factors)}."


def _grid(gammas: tuple[float, ...]) -> str:
    return ", ".join(f"{gamma:g}" for gamma in gammas)
