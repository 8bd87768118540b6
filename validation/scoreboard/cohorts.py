"""Real cohorts' errors: people who chose a treatment, against an experiment on the same people."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import drifttransport as dt
from drifttransport.estimation.aipw import arm_score
from drifttransport.estimation.target import Target
from drifttransport.source import CONTROL, TREATED, Source

#: Each file's experiment, and its outcomes.
FILES = {
    "jobs2": ("JOBS II", "depress2 employed job_seek"),
    "illinois_claims": ("Illinois", "spend_0816_0717 nonzero_spend_0816_0717"),
    "illinois_admin": ("Illinois", "gym_0816_0717 terminated_0717 sickleave_0816_0717"),
    "illinois_marathon": ("Illinois", "marathon_2017"),
    "illinois_survey": ("Illinois", "everscreen_0717 mgmtsafety_0717"),
    "newhaven_canvass": ("New Haven", "turnout_98"),
    "newhaven_phone": ("New Haven", "turnout_98"),
    "vitamin_a": ("Vitamin A", "died"),
    "fox_debate": ("Fox debate", "infopro support"),
    "nsw_dw_cps": ("NSW men", "re78"),
    "nsw_dw_psid": ("NSW men", "re78"),
    "nsw_women_psid": ("NSW women", "re79"),
}
#: Earlier measures that are left out of the covariates, to serve as negative controls.
CONTROLS = {
    "illinois_claims": "spendRx_0715_0716",
    "illinois_admin": "prod_index_yr0",
    "illinois_survey": "physician_0716",
}
_NOT_COVARIATES = {"z", "d", "experimental", "ward", "covg_0816_0717", *CONTROLS.values()}
DRAWS = 200


class CohortError(NamedTuple):
    """A cohort's estimate less the truth, with its error, in SDs of the outcome.

    ``half_width`` is that of its bounds at the default limits, and ``twice`` at twice those.
    """

    experiment: str
    file: str
    outcome: str
    bias: float
    se: float
    half_width: float
    twice: float


@dataclass(frozen=True)
class SelfSelection:
    """People of whom some were randomised to an offer ``z``, and some chose the treatment ``d``."""

    people: pd.DataFrame
    outcome: str
    covariates: list[str]

    @classmethod
    def read(cls, folder: Path, file: str, outcome: str) -> "SelfSelection":
        people = pd.read_csv(folder / "self_selection" / f"{file}.csv")
        left_out = _NOT_COVARIATES | set(FILES[file][1].split())
        covariates = [name for name in people if name not in left_out]
        people = people.dropna(subset=[outcome, "d", *covariates]).reset_index(drop=True)
        if "experimental" in people:
            randomised = people["experimental"] == 1
            chose = ~randomised | (people["d"] == 1)
            people = people.assign(z=people["d"], randomised=randomised, chose=chose)
        else:
            people = people.assign(randomised=True, chose=people["z"] == 1)
        return cls(people, outcome, covariates)

    def model(self) -> dt.DriftTransport:
        """Only its cohort is used. The experiment stands in the trial's place."""
        people = self.people
        trial = people[people["randomised"]].assign(d=people["z"])
        formula = f"{self.outcome} ~ d | {' + '.join(self.covariates) or 1}"
        cohort = people[people["chose"]]
        return dt.DriftTransport.from_formula(formula, trial, target=cohort, population="treated")

    @property
    def sd(self) -> float:
        return self.people.loc[self.people["randomised"], self.outcome].std()

    def truth(self, counts: np.ndarray | None = None) -> float:
        """Wald's ratio, which is the effect on the treated, with each person counted so often."""
        counts = np.ones(len(self.people)) if counts is None else counts
        offered = self.people["z"].to_numpy() == 1
        weights = counts * self.people["randomised"].to_numpy()
        values = self.people[[self.outcome, "d"]].to_numpy(float)
        control, treated = (np.average(values, 0, weights * arm) for arm in (~offered, offered))
        gain, uptake = treated - control
        return gain / uptake

    def gap_se(self, model: dt.DriftTransport, draws: int) -> float:
        """Of the cohort's estimate less the truth, from one bootstrap of the people."""
        rng = np.random.default_rng(0)
        nuisances = model._study.nuisances().template()
        n_trial = nuisances.sample.n_trial
        chose = self.people["chose"].to_numpy()
        gaps = []
        for _ in range(draws):
            counts = np.bincount(rng.integers(len(chose), size=len(chose)), minlength=len(chose))
            cohort = n_trial + np.arange(chose.sum()).repeat(counts[chose])
            target = Target(nuisances.take(np.r_[np.arange(n_trial), cohort]))
            control, treated = (arm_score(target, Source.COHORT, a) for a in (CONTROL, TREATED))
            gaps.append(treated.value - control.value - self.truth(counts))
        return float(np.std(gaps, ddof=1))


def cohort_error(folder: Path, file: str, outcome: str, draws: int = DRAWS) -> CohortError:
    study = SelfSelection.read(folder, file, outcome)
    model = study.model()
    half_widths = []
    for multiple in (1, 2):
        limits = model.combine(max_drift=np.inf, multiple=multiple)
        bounds = model.bounds(limits.gamma, max_r2=limits.max_r2)
        half_widths.append((bounds.upper - bounds.lower) / 2)
    figures = [model.bounds(1).lower - study.truth(), study.gap_se(model, draws), *half_widths]
    return CohortError(FILES[file][0], file, outcome, *(np.array(figures) / study.sd))
