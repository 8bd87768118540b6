"""The data that ship with the package."""

import json
from importlib import resources
from typing import Any

import pandas as pd

from .._utils.checks import check_choice
from .case_study import FORMULA, SAMPLES, select_sex
from .dataset import Dataset


def _frame(name: str) -> pd.DataFrame:
    with (resources.files("drifttransport.datasets") / "data" / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)


def _read(name: str) -> tuple[pd.DataFrame, dict[str, Any]]:
    facts = resources.files("drifttransport.datasets") / "data" / f"{name}.json"
    return _frame(name), json.loads(facts.read_bytes())


def load_breast() -> Dataset:
    """Load a German trial and a Rotterdam cohort of node-positive breast cancer.

    The treatment is hormonal therapy, and the outcome the days to recurrence or death. Nothing is
    constructed, and the true effect is not known.

    Returns
    -------
    Dataset
        ``horizon`` is five years in days. ``cohort_only`` names chemotherapy and the year of
        surgery, which the trial's table lacks.

    Notes
    -----
    The German study randomised 473 of its 720 patients, and the table does not mark which. So
    its treatment is adjusted for the covariates, not known to be random.

    The rows come from the ``gbsg`` and ``rotterdam`` tables of the R package survival, by Terry
    Therneau, and keep its licence (LGPL).
    """
    description = (
        "Node-positive breast cancer: hormonal therapy against none, on the days to recurrence or "
        "death. The patients and outcomes are real, and nothing is constructed. The trial is the "
        "German Breast Cancer Study Group's, and the cohort the Rotterdam tumour bank's. The "
        "German study randomised 473 of its 720 patients and the table does not mark which, so "
        "its treatment is adjusted for, not known to be random. From the R package survival "
        "(Therneau; LGPL)."
    )
    data = _frame("breast")
    data["size"] = pd.Categorical(data["size"], ["<=20", "20-50", ">50"])
    formula = (
        "Surv(time, event) ~ hormon | age + meno + size + I(grade == 3) + log(nodes) "
        "+ log(1 + pgr) + log(1 + er)"
    )
    labels = {
        "time": "Days",
        "event": "recurrence or death",
        "age": "Age, years",
        "meno": "Postmenopausal",
        "size": "Tumour size, mm",
        "grade": "Grade",
        "nodes": "Positive nodes",
        "pgr": "PgR, fmol/l",
        "er": "ER, fmol/l",
        "chemo": "Chemotherapy",
        "year": "Year of surgery",
    }
    return Dataset(
        data,
        formula,
        "in_trial",
        description,
        horizon=1826,
        cohort_only="chemo + year",
        labels=labels,
        value_labels={"hormon": {0: "no hormonal therapy", 1: "hormonal therapy"}},
    )


def load_star() -> Dataset:
    """Load Tennessee STAR's first grade: real pupils, with constructed confounding.

    Rural schools are the trial. The other schools are the cohort, thinned so that pupils
    without a free lunch are more often in small classes; free lunch is then withheld.

    Returns
    -------
    Dataset
        ``benchmark`` is the cohort's experimental estimate before thinning: the mean of the
        within-school differences, weighted by school size. ``groups`` names the school.

    Notes
    -----
    The rows come from the ``STAR`` table of the R package AER, by Christian Kleiber and
    Achim Zeileis, and keep its licence (GPL-2 or GPL-3).
    """
    data, facts = _read("star")
    description = (
        "Tennessee STAR, first grade: small against regular classes, on the mean of the reading "
        "and maths scores. The pupils and outcomes are real; the confounding is constructed. "
        "Rural schools are the trial. The other schools are the cohort, thinned so that pupils "
        "without a free lunch are more often in small classes, and free lunch is withheld. "
        "From the R package AER (Kleiber and Zeileis; GPL-2 or GPL-3)."
    )
    formula = "score ~ small | female + black + age + experience"
    return Dataset(
        data,
        formula,
        "in_trial",
        description,
        benchmark=facts["benchmark"],
        benchmark_se=facts["benchmark_se"],
        groups="school",
        labels={"score": "test score", "black": "Black", "experience": "teacher's experience"},
        value_labels={"small": {0: "regular classes", 1: "small classes"}},
    )


def load_hiv(sample: str = "women") -> Dataset:
    """Load a simulated HIV trial and cohort, shaped like the paper's case study.

    Parameters
    ----------
    sample : {"women", "men", "all"}, default "women"
        Whom to take from the simulated trial. The cohort is all women.

    Returns
    -------
    Dataset
        With columns ``cd4, treat, age, race, weight, cd4base, cd8base, in_trial``.
        ``benchmark`` is the true conditional effect averaged over the cohort's rows.
    """
    check_choice("sample", sample, SAMPLES)
    data, facts = _read("hiv")
    trial = select_sex(data[data["in_trial"] == 1], sample)
    cohort = data[data["in_trial"] == 0]
    data = pd.concat([trial, cohort], ignore_index=True).drop(columns="female")
    description = (
        "Simulated data: no row is a real person. A trial and a cohort of the sizes of ACTG 175 "
        "and WIHS, with a drift in the effect and hidden confounding of "
        f"Gamma = {facts['gamma']:g} in the cohort."
    )
    return Dataset(data, FORMULA, "in_trial", description, benchmark=facts["benchmark"])
