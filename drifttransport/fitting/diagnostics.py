"""Overlap, balance and effective sizes, as frames."""

import numpy as np
import pandas as pd

from .._checks import listing, plural
from .._linalg import weighted_quantile
from ..estimators.diagnostics import between_arms, between_sources, beyond_trial, effective_size
from ..exceptions import Note, OverlapWarning
from .review import review
from .study import Study

POOR_BALANCE = 0.25
POOR_SUPPORT = 0.1
_LEVELS = {"min": 0, "5%": 0.05, "50%": 0.5, "95%": 0.95, "max": 1}
_PROBABILITIES = ("sampling score", "trial propensity", "cohort propensity")


class Diagnostics:
    def __init__(self, study: Study) -> None:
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
        self.notes = notes + self._own_notes(pd.Series(beyond.sum(axis=0), names))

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
