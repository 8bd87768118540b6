"""The public studies, each cut into sites. No file is distributed with this project."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

SOURCES = {
    "star_cc0.csv": "Achilles et al. (2008), Harvard Dataverse, doi:10.7910/DVN/SIWH9F",
    "ist.csv": "Sandercock, Niewada and Czlonkowska (2011), doi:10.7488/ds/104",
    "pipeline_economics.csv": "Schweinsberg et al. (2016), ying531/awesome-replicability-data",
    "ACTG175.txt": "Hammer et al. (1996), in the R package speff2trial",
    "wsc.csv": "Keller, Wong, Park, Zhang, Sheehan and Steiner (2025), in the R package WSCdata",
    "self_selection": "the folder of files that the manual's validation page lists",
}
GRADES = ("gk", "g1", "g2", "g3")


@dataclass(frozen=True)
class Study:
    """Complete rows of ``y``, ``treat``, ``site``, the covariates and a 0/1 baseline ``u``.

    Each of ``targets`` is in turn the cohort's population. Where people chose a treatment before
    they were randomised, ``u`` is their choice.
    """

    name: str
    rows: pd.DataFrame
    covariates: list[str]
    targets: list[object]
    n_incomplete: int
    self_selected: bool = False


def _study(
    name: str, rows: pd.DataFrame, covariates: str, least: int = 0, *, self_selected: bool = False
) -> Study:
    """Every site with at least ``least`` complete rows is a target."""
    columns = ["y", "treat", "u", *covariates.split()]
    complete = rows[["site", *columns]].dropna().astype(dict.fromkeys(columns, float))
    sizes = complete.groupby("site").size()
    targets, lost = list(sizes.index[sizes >= least]), len(rows) - len(complete)
    complete = complete.reset_index(drop=True)
    return Study(name, complete, covariates.split(), targets, lost, self_selected)


def _star_grade(star: pd.DataFrame, grade: str) -> pd.DataFrame:
    """Small against regular classes; the outcome is the mean of reading and maths."""
    rows = star[star[f"{grade}_class"].isin(["small", "regular"])]
    return rows[["id", "female"]].assign(
        y=(rows[f"{grade}_read"] + rows[f"{grade}_math"]) / 2,
        treat=rows[f"{grade}_class"] == "small",
        u=rows[f"{grade}_free_lunch"],
        black=(rows["race"] == "black").astype(float).where(rows["race"].notna()),
        experience=rows[f"{grade}_experience"],
        site=rows[f"{grade}_area"],
    )


def star_grades(folder: Path) -> Study:
    """Each pupil is kept in one random grade, so that no one is in both sources."""
    star = pd.read_csv(folder / "star_cc0.csv")
    rows = pd.concat([_star_grade(star, g).assign(site=g) for g in GRADES], ignore_index=True)
    # Scores rise with the grade. Give the grades one mean, since a trial mixes three of them.
    rows["y"] += rows["y"].mean() - rows.groupby("site")["y"].transform("mean")
    rows = rows.iloc[np.random.default_rng(0).permutation(len(rows))].drop_duplicates("id")
    return _study("STAR grades", rows, "female black experience")


def star_areas(folder: Path) -> Study:
    rows = _star_grade(pd.read_csv(folder / "star_cc0.csv"), "g1")
    return _study("STAR areas", rows, "female black experience")


def ist(folder: Path) -> Study:
    rows = pd.read_csv(folder / "ist.csv")
    rows = rows.rename(columns={"dead_or_dependent_6m": "y", "aspirin": "treat", "country": "site"})
    rows["u"] = rows["conscious"] != "alert"
    return _study("IST", rows, "age female sbp delay_h", least=700)


def pipeline(folder: Path) -> Study:
    """Sex and birth year are the only baseline variables that every site recorded."""
    rows = pd.read_csv(folder / "pipeline_economics.csv")
    rows = rows.rename(columns={"htxfair": "y", "condition2": "treat", "gender2": "u"})
    return _study("Pipeline", rows, "birth_year", least=200)


def actg(folder: Path) -> Study:
    """The strata are of earlier antiretroviral therapy."""
    rows = pd.read_csv(folder / "ACTG175.txt", sep=" ")
    rows = rows.rename(columns={"cd420": "y", "strat": "site"})
    rows["u"] = rows["cd40"] > rows["cd40"].median()
    return _study("ACTG 175", rows, "age race wtkg cd80")


def wsc(folder: Path) -> Study:
    rows = pd.read_csv(folder / "wsc.csv").assign(site="all")
    rows = rows.rename(columns={"mathPost": "y", "mathGrp": "treat", "mathSel": "u"})
    covariates = "mathPre vocabPre logAge female white collegeD calc mathLike AMAS"
    return _study("WSC", rows, covariates, self_selected=True)


LOADERS = (star_grades, star_areas, ist, pipeline, actg, wsc)
