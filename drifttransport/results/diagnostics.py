"""Results of the overlap and balance checks."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._checks import check_choice, listing, plural
from .._linalg import weighted_quantile
from ..estimators.diagnostics import between_arms, between_sources, beyond_trial, effective_size
from ..exceptions import DataError, Note, OverlapWarning
from ..fitting.review import review
from ..fitting.study import Study
from .report import Results, assemble, heading
from .tables import Summary, Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

POOR_BALANCE = 0.25
POOR_SUPPORT = 0.1
_LEVELS = {"min": 0, "5%": 0.05, "50%": 0.5, "95%": 0.95, "max": 1}
_PROBABILITIES = ("sampling score", "trial propensity", "cohort propensity")


class DiagnosticsResults(Results):
    """Overlap, balance and effective sample sizes.

    Without the cohort's treatment, only the parts that compare the sources are present.

    Attributes
    ----------
    scores : pandas.DataFrame
        Each row's source, treatment, weight, sampling score and cohort propensity.
    overlap : pandas.DataFrame
        Quantiles of the sampling score by source, and of the cohort propensity by arm.
    balance : pandas.DataFrame
        Standardised differences before and after weighting: trial minus cohort, and the
        cohort's treated minus its controls.
    effective_sizes : pandas.DataFrame
        Each weighted group's rows, and Kish's effective size.
    clipped : pandas.Series
        Rows clipped, for each estimated probability.
    outside_support : pandas.Series
        For each cohort row, whether a covariate or its sampling score lies beyond the
        trial's range.
    """

    def __init__(self, model: object, study: Study) -> None:
        design, sample, nuisances = study.design, study.design.sample, study.nuisances()
        names, columns = (
            design.features["covariates"].names[1:],
            design.columns["covariates"][:, 1:],
        )
        index, sources = design.frame.index[design.positions], between_sources(nuisances)
        score = nuisances.sampling_score.values
        nuisances.trial_propensity(sample.trial)
        self.scores = pd.DataFrame(
            {
                "in_trial": sample.in_trial,
                "treatment": sample.treatment,
                "weight": sample.weights,
                "sampling_score": score,
            },
            index,
        )
        balance = dict(zip(("before", "after"), sources.differences(columns), strict=True))
        sizes = {"Trial, weighted to the cohort": sources.after[sources.first]}
        sizes["Cohort"] = sources.after[sources.second]
        groups = {
            "Sampling score, trial": (score, sources.first),
            "Sampling score, cohort": (score, sources.second),
        }
        used: tuple[str, ...] = _PROBABILITIES[:2]
        if min(sample.cell(False, arm).sum() for arm in (0, 1)) > 1:
            used, arms = _PROBABILITIES, between_arms(nuisances)
            self.scores["cohort_propensity"] = propensity = nuisances.cohort_propensity.values
            balance |= zip(("arms_before", "arms_after"), arms.differences(columns), strict=True)
            for arm, rows in (("treated", arms.first), ("control", arms.second)):
                sizes[f"Cohort {arm}, weighted"] = arms.after[rows]
                groups[f"Propensity, cohort {arm}"] = propensity, rows
        levels = np.array(list(_LEVELS.values()))
        self.overlap = pd.DataFrame(
            [
                weighted_quantile(v[rows], sample.weights[rows], levels)
                for v, rows in groups.values()
            ],
            list(groups),
            list(_LEVELS),
        )
        self.balance = pd.DataFrame(balance, names)
        self.effective_sizes = pd.DataFrame(
            [(len(w), effective_size(w)) for w in sizes.values()],
            list(sizes),
            ["rows", "effective"],
        )
        fits = {name: nuisances.fitted[name] for name in used if name in nuisances.fitted}
        self.clipped = pd.Series({name: fit.n_clipped for name, fit in fits.items()})
        beyond = beyond_trial(columns, sample.n_trial)
        outside = beyond.any(axis=1) | (score[sample.cohort] < score[sample.trial].min())
        self.outside_support = pd.Series(outside, index[sample.cohort], name="outside_support")
        notes = review(design, nuisances, used, strict=False)
        super().__init__(
            model, study, notes + self._own_notes(pd.Series(beyond.sum(axis=0), names))
        )

    def _own_notes(self, beyond: pd.Series) -> list[Note]:
        count, share = int(self.outside_support.sum()), self.outside_support.mean()
        text = f"Outside the trial's support: {plural(count, 'cohort row')} ({share:.1%})"
        culprits = beyond[beyond > 0].sort_values(ascending=False)
        text += f", beyond its range in {listing(culprits.index)}." if len(culprits) else "."
        # Even with identical sources, 2/(n + 1) of the cohort is beyond each column's range.
        chance = (2 * len(beyond) + 1) / (self.scores["in_trial"].sum() + 1)
        notes = [Note(text)]
        if share > POOR_SUPPORT + chance:
            notes[0] = Note(
                f"Poor overlap. {text} Consider restricting the cohort.", OverlapWarning
            )
        worst = self.balance.filter(like="after").abs().max(axis=1)
        if (worst > POOR_BALANCE).any():
            text = (
                f"Weighting leaves a standardised difference above {POOR_BALANCE} in "
                f"{listing(worst.index[worst > POOR_BALANCE])}. Enrich the weighting models, or "
                "restrict the data to where the groups overlap."
            )
            notes.append(Note(text, OverlapWarning))
        return notes

    def summary(self) -> Summary:
        """Summarise the checks as a statsmodels ``Summary``."""
        study, nuisances = self._study, self._study.nuisances()
        settings = [("Clip", f"{nuisances.clip:g}")]
        settings += [(f"Clipped {name}", f"{count:,}") for name, count in self.clipped.items()]
        tables = [heading("Overlap and Balance", study, nuisances, settings)]
        for title, frame, style in (
            ("Overlap", self.overlap, ".3f"),
            ("Sample size", self.effective_sizes, ",.0f"),
            ("Standardised difference", self.balance, ".3f"),
        ):
            rows = [[name, *(format(v, style) for v in row)] for name, *row in frame.itertuples()]
            header = [title, *(column.replace("_", " ") for column in frame.columns)]
            tables += [Table(rows, header)] if rows else []
        note = Note(
            "Differences are trial minus cohort, and for 'arms' the cohort's treated minus its "
            "controls, before and after weighting."
        )
        return assemble(tables, [note, *self._notes])

    def plot(self, which: str | None = None, *, ax: "Axes | None" = None) -> "Figure":
        """Plot overlap and balance.

        Parameters
        ----------
        which : {"overlap", "propensity", "balance"}, optional
            The sampling score by source, the cohort propensity by arm, or the standardised
            differences. By default all of them or, on a given ``ax``, the first.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from .plots import draw_diagnostics

        panels = ["overlap", "propensity", "balance"]
        if which is not None:
            panels = [check_choice("which", which, panels)]
        if "cohort_propensity" not in self.scores and "propensity" in panels:
            panels.remove("propensity")
        if not panels:
            raise DataError("The cohort has no treatment arms to compare; plot 'overlap' instead.")
        return draw_diagnostics(self.scores, self.balance, panels if ax is None else panels[:1], ax)
