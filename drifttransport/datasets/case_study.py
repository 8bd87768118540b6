"""Readers for the user's own copies of ACTG 175 and of a WIHS extract."""

import os
from dataclasses import replace

import pandas as pd

from .._utils.checks import check_choice
from .._utils.text import plural
from ..exceptions import DriftTransportWarning, warn
from .dataset import Dataset
from .delimited import Field, read_fields

FORMULA = "cd4 ~ treat | age + race + weight + cd4base + cd8base"
SAMPLES = ("women", "men", "all")
ACTG_ROWS = 2139
WIHS_CD4_LIMIT = 800

_FLAG = Field(0, 1, whole=True)
_FIELDS = {
    "cd4": Field(0, 5_000, count=True),
    "treat": _FLAG,
    "age": Field(1, 110),
    "race": _FLAG,
    "weight": Field(20, 300),
    "cd4base": Field(0, 5_000, count=True),
    "cd8base": Field(0, 20_000, count=True),
}
_ACTG_NAMES = {"cd4": "cd420", "weight": "wtkg", "cd4base": "cd40", "cd8base": "cd80"}


def select_sex(trial: pd.DataFrame, sample: str) -> pd.DataFrame:
    if sample == "all":
        return trial
    female = 1 if sample == "women" else 0
    return trial[trial["female"] == female]


def load_actg175(path: str | os.PathLike[str], sample: str | None = None) -> Dataset:
    """Read the ACTG 175 trial from your own copy.

    Parameters
    ----------
    path : str or path-like
        The UCI Machine Learning Repository's CSV, or the R package speff2trial's text table,
        in any common encoding, delimiter and decimal mark.
    sample : {"women", "men", "all"}, optional
        Apply the paper's filters: drop rows with a baseline CD4 count of zero, and keep
        these participants (367 women, 1,769 men). By default every row is kept.

    Returns
    -------
    Dataset
        The trial alone, with the columns of `load_hiv` and ``female``. Pass a cohort to
        ``from_formula`` as ``target``, or stack one under it.

    Raises
    ------
    DataError
        If the file cannot be read unambiguously; the message names the line and value.
    """
    if sample is not None:
        check_choice("sample", sample, SAMPLES)
    fields = {
        _ACTG_NAMES.get(name, name): replace(field, whole=name != "weight")
        for name, field in _FIELDS.items()
    }
    data = read_fields(path, {**fields, "gender": _FLAG})
    if len(data) != ACTG_ROWS:
        text = f"{path} has {plural(len(data), 'row')}, but ACTG 175 has {ACTG_ROWS:,}."
        warn(f"{text} Is it the whole trial?", DriftTransportWarning)
    data = data.rename(columns={theirs: ours for ours, theirs in _ACTG_NAMES.items()})
    data = data.assign(female=1 - data["gender"], in_trial=1).drop(columns="gender")
    description = f"ACTG 175 (Hammer et al. 1996): {plural(len(data), 'row')} read."
    if sample is not None:
        zero_cd4 = data["cd4base"] == 0
        kept = select_sex(data[~zero_cd4], sample)
        description += (
            f" Dropped {zero_cd4.sum()} with a baseline CD4 count of zero; "
            f"the sample {sample!r} has {len(kept):,}."
        )
        data = kept.reset_index(drop=True)
    return Dataset(data, FORMULA, "in_trial", description)


def load_wihs(path: str | os.PathLike[str]) -> Dataset:
    """Read your own extract of the Women's Interagency HIV Study.

    Parameters
    ----------
    path : str or path-like
        A delimited file with one row per woman and the columns ``cd4, treat, age, race,
        weight, cd4base, cd8base``, as the manual's case study describes.

    Returns
    -------
    Dataset
        The complete rows with a baseline CD4 count below 800, as in the paper. The
        description counts the others.
    """
    data = read_fields(path, _FIELDS)
    complete = data.dropna()
    kept = complete[complete["cd4base"] < WIHS_CD4_LIMIT].reset_index(drop=True)
    description = (
        f"WIHS extract: {plural(len(data), 'row')} read. Dropped {len(data) - len(complete):,} "
        f"with a missing value and {len(complete) - len(kept):,} with a baseline CD4 count of "
        f"{WIHS_CD4_LIMIT} or more."
    )
    return Dataset(kept.assign(in_trial=0), FORMULA, "in_trial", description)
