"""The result of planning a trial."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..._utils.text import limit, spelled
from ...report.summary import HeaderTable, Summary, Table
from .chances import Chances, PlannedStudy, Setting

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CHANCES = ["power", "type_one_error", "coverage"]
_COLUMNS = ["n_trial", "true_drift", "true_bias", *_CHANCES, *(f"trial_{c}" for c in _CHANCES)]


def rejecting(chances: Chances, effect: float) -> float:
    """The chance of excluding zero on the effect's own side or, if it has none, on either."""
    if effect == 0:
        return chances.above + chances.below
    return chances.above if effect > 0 else chances.below


def _frame(
    setting: Setting, sizes: Sequence[int], truths: Sequence[tuple[float, float]]
) -> pd.DataFrame:
    effect = setting.effect
    reach = max(abs(drift) + abs(bias) for drift, bias in truths)
    rows = []
    for size in sizes:
        study = PlannedStudy(setting, size, reach)
        # A risk's variance changes with the effect, and an SD does not.
        null = (
            study if setting.risk is None else PlannedStudy(replace(setting, effect=0), size, reach)
        )
        for drift, bias in truths:
            combined = (
                rejecting(study.chances(drift, bias, -effect), effect),
                rejecting(null.chances(drift, bias, 0), 0),
                study.chances(drift, bias, 0).holds,
            )
            alone = (
                rejecting(study.trial_chances(drift, -effect), effect),
                rejecting(null.trial_chances(drift, 0), 0),
                study.trial_chances(drift, 0).holds,
            )
            rows.append((size, drift, bias, *np.clip([*combined, *alone], 0, 1)))
    return pd.DataFrame(rows, columns=_COLUMNS)


@dataclass(eq=False, repr=False)
class PowerResults:
    """Power, type I error and coverage, for the combined interval and for the trial alone.

    Attributes
    ----------
    n_trial, n_trial_alone : int or None
        If the size was solved for: the smallest trial with the power asked for, with the cohort
        and without it. None if no trial of up to a million has it.
    """

    _setting: Setting
    _sizes: list[int]
    _drifts: list[float]
    _biases: list[float]
    wanted: float | None = None
    n_trial: int | None = None
    n_trial_alone: int | None = None

    @cached_property
    def _asked(self) -> pd.DataFrame:
        return _frame(self._setting, self._sizes, list(product(self._drifts, self._biases)))

    def to_frame(self) -> pd.DataFrame:
        """A row for each ``n_trial``, ``true_drift`` and ``true_bias``.

        Returns
        -------
        pandas.DataFrame
            ``power`` is the chance that the interval excludes zero on the effect's side, and
            ``type_one_error`` that it excludes zero if there is no effect. ``coverage`` counts
            refuted limits as a miss. ``trial_power``, ``trial_type_one_error`` and
            ``trial_coverage`` are those of the trial's own interval; NaN for a single arm.
        """
        return self._asked.copy()

    @property
    def _other(self) -> str:
        return "Borrowing" if self._setting.external_controls else "The cohort"

    def _solved(self, wanted: float) -> str:
        alone = self.n_trial_alone
        if self.n_trial is None:
            text = (
                f"No size of trial gives {wanted:.0%} power: one of {self._sizes[0]:,} has "
                f"{self._asked['power'].min():.0%}, since the limits on bias do not shrink with it."
            )
            return text if alone is None else f"{text} The trial alone needs {alone:,}."
        text = f"A trial of {self.n_trial:,} gives {wanted:.0%} power."
        if alone is None:
            return text
        if self.n_trial >= alone:
            return f"{text} {self._other} saves nothing: the trial alone needs {alone:,}."
        return f"{text} {self._other} saves {alone - self.n_trial:,}: alone it needs {alone:,}."

    def _headline(self) -> str:
        if self.wanted is not None:
            return self._solved(self.wanted)
        first = self._asked.iloc[0]
        text = f"A trial of {self._sizes[0]:,} has {first['power']:.0%} power"
        if first["true_drift"] or first["true_bias"]:
            text += " at the first true drift and bias"
        if self._setting.is_single_arm:
            return f"{text}."
        text += f", and {first['trial_power']:.0%} alone."
        return (
            text
            if first["power"] > first["trial_power"]
            else f"{text} {self._other} saves nothing."
        )

    def _truths(self, multiples: Sequence[float]) -> list[tuple[float, float]]:
        """Multiples of the limits, with the drift and any bias raising both estimates."""
        setting = self._setting
        unit = setting.max_drift
        if setting.external_controls:
            return [(-k * unit + 0, 0.0) for k in multiples]
        return [(-k * unit + 0, k * setting.most_bias(-1 if k > 0 else 1) + 0) for k in multiples]

    def _table(self, title: str, frame: pd.DataFrame) -> Table:
        names = {"true_drift": "drift"}
        if not self._setting.external_controls:
            names["true_bias"] = "bias"
        chances = {"power": "power", "type_one_error": "type I", "coverage": "coverage"}
        if not self._setting.is_single_arm:
            chances |= {"trial_power": "power alone", "trial_type_one_error": "type I alone"}
        rows = [
            [
                f"n = {row['n_trial']:,.0f}",
                *(limit(row[n]) for n in names),
                *(f"{row[c]:.1%}" for c in chances),
            ]
            for _, row in frame.iterrows()
        ]
        return Table(rows, [title, *names.values(), *chances.values()])

    def _heading(self) -> HeaderTable:
        setting = self._setting
        spread = ("SD", setting.sd) if setting.risk is None else ("Controls' risk", setting.risk)
        left = [
            ("Effect", f"{setting.effect:g}"),
            (spread[0], f"{spread[1]:g}"),
            ("Treated share of the trial", f"{setting.allocation:.3g}"),
            (
                "External controls" if setting.external_controls else "Cohort",
                f"{setting.n_cohort:,}",
            ),
        ]
        right = [("Drift limit (δ)", limit(setting.max_drift))]
        if not setting.external_controls:
            right.append(("Confounding limit (Γ)", limit(setting.gamma)))
            if setting.max_r2 is not None:
                right.append(("Outcome share (R²)", limit(setting.max_r2)))
        right.append(("Limits", "certain" if setting.strict else "typical sizes"))
        right.append(("Two-sided α", f"{setting.alpha:g}"))
        return HeaderTable(left, right, "Power of the Combined Interval")

    def summary(self) -> Summary:
        """The answer, the rows asked for, and what happens at once and twice the limits."""
        tables = [self._heading(), self._table("As asked", self._asked)]
        truths = self._truths([-2, -1, 1, 2])
        if any(truths[0]):
            tables.append(
                self._table("At the limits", _frame(self._setting, self._sizes[:1], truths))
            )
        notes = [
            "Power counts only an interval on the effect's own side of zero.",
            "The sources are taken to have alike covariates. If not, give effective sizes.",
        ]
        if not self._setting.is_single_arm:
            notes.append("'Alone' is the trial's own interval, which allows for no drift.")
        return Summary(tables, notes, answer=self._headline())

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Plot power, type I error and coverage as the true drift and bias pass their limits.

        On a given ``ax``, only the power is drawn.
        """
        from .plot import draw_power

        setting = self._setting
        multiples = np.linspace(-3, 3, 49)
        truths = self._truths(multiples.tolist())
        label = (
            "True drift and bias, in multiples of their limits (above 0, they raise the estimate)"
        )
        x, edge = multiples, 1.0
        if setting.external_controls or not any(truths[0]):
            edge = setting.max_drift
            end = max(3 * edge, *map(abs, self._drifts)) or abs(setting.effect) or 1.0
            x = multiples * end / 3
            truths = [(drift, 0.0) for drift in x.tolist()]
            label = "True drift"
            if setting.external_controls:
                label += ": the external controls' mean minus the trial's"
        frame = _frame(setting, self._sizes, truths).assign(x=np.tile(x, len(self._sizes)))
        return draw_power(frame, label, edge, setting.alpha, ax)

    def __repr__(self) -> str:
        return f"<PowerResults: {spelled(self._headline())}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()
