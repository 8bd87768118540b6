"""The call, the seed and the versions behind a report. Nothing that is given by row is shown."""

import inspect
import platform
from collections.abc import Mapping
from dataclasses import fields
from importlib import metadata
from typing import Any

import numpy as np

from ...data.moments import Moments
from ...data.sieve import Sieve
from ...nuisance.learners import Learners
from ...report.summary import Table
from .page import Section

_PACKAGES = ("numpy", "scipy", "pandas", "patsy", "statsmodels", "cvxpy", "scikit-learn")


def _shown(value: Any) -> str:
    if np.isscalar(value) or isinstance(value, Moments | Sieve | Learners):
        return " ".join(repr(value.item() if isinstance(value, np.generic) else value).split())
    if callable(value):
        return "<a function>"
    return "<a mapping>" if isinstance(value, Mapping) else "<given by row>"


def _call(model: Any) -> str:
    """The options that are not their defaults."""
    options = model._recipe.options.value
    defaults = inspect.signature(model.from_formula).parameters
    arguments = ["<arrays>"] if model.formula is None else [repr(model.formula), "data"]
    for name in (field.name for field in fields(options)):
        value = getattr(options, name)
        if name == "source" and isinstance(value, str) and value == "(source)":
            arguments.append("target=<the cohort>")
        elif value is not None and not (np.isscalar(value) and value == defaults[name].default):
            arguments.append(f"{name}={_shown(value)}")
    if model._recipe.n_rep > 1:
        arguments.append(f"n_rep={model._recipe.n_rep}")
    constructor = "DriftTransport" if model.formula is None else "DriftTransport.from_formula"
    return f"model = dt.{constructor}(\n" + "".join(f"    {one},\n" for one in arguments) + ")"


def provenance(model: Any, calls: list[str], version: str) -> Section:
    """``calls`` are the methods that the report's results come from."""
    study = model._study
    seed = f"The seed was {study.seed}"
    if not study.seeded:
        seed += f", drawn at random; pass random_state={study.seed} to repeat any random step"
    rows = [["drifttransport", version], ["Python", platform.python_version()]]
    rows += [[name, metadata.version(name)] for name in _PACKAGES]
    return Section(
        "Call, seed and versions",
        paragraphs=[f"{seed}."],
        code="\n".join([_call(model), *(f"model.{call}" for call in calls)]),
        tables=[Table(rows, ["Software", "version"])],
    )
