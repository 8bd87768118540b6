"""Errors and warnings, one class per condition."""

import functools
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

from ._utils.text import spelled


class DataError(ValueError):
    """The data are ambiguous, or cannot support the analysis asked for."""


class FormulaError(ValueError):
    """The formula cannot be parsed or evaluated."""


class SolverError(RuntimeError):
    """An optimisation could not be shown to have reached its optimum."""


class BootstrapError(RuntimeError):
    """Too many bootstrap draws failed for a standard error to mean anything."""


class DriftTransportWarning(UserWarning):
    """Base class of this package's warnings."""


class DataWarning(DriftTransportWarning):
    """The data look wrong: a missing-value code, units that differ by source, or many gaps."""


class FormulaWarning(DriftTransportWarning):
    """A formula's operator probably does not mean what was intended."""


class OutsideBoundsWarning(DriftTransportWarning):
    """A minimax estimate lies outside the confidence interval that its own Γ allows."""


class RefutedWarning(DriftTransportWarning):
    """The data refute the assumed pair of Γ and largest drift."""


class ConflictWarning(DriftTransportWarning):
    """The sources disagree by more than Γ, the largest drift and chance readily explain."""


class CalibrationWarning(DriftTransportWarning):
    """Weights do not add up to the population that they stand for."""


class CurvatureWarning(DriftTransportWarning):
    """The outcome is not linear in a covariate, and a curve would move the answer."""


class OverlapWarning(DriftTransportWarning):
    """The sources, or the cohort's arms, overlap poorly, or few outcomes stand for many."""


class SeparationWarning(DriftTransportWarning):
    """A logistic model predicts some rows perfectly."""


class AliasedColumnWarning(DriftTransportWarning):
    """A column is a linear combination of others, so its coefficient is not estimable."""


class SmallSampleWarning(DriftTransportWarning):
    """An estimate rests on too few rows, events or clusters for its interval to be trusted."""


class OutOfRangeWarning(DriftTransportWarning):
    """An estimated risk difference lies outside [-1, 1]."""


class MissingDataWarning(DriftTransportWarning):
    """Some predictions are NaN because their covariates are missing."""


class BootstrapWarning(DriftTransportWarning):
    """Bootstrap draws failed, or an interval was asked of a fit that has none."""


class SlowBootstrapWarning(DriftTransportWarning):
    """A bootstrap will take more than a minute."""


_QUIET = ContextVar("quiet", default=False)


@contextmanager
def quietly() -> Iterator[None]:
    """Withhold this package's warnings, in this thread only."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def warn(text: str, category: type[DriftTransportWarning]) -> None:
    """Issue a warning attributed to the nearest caller outside this package."""
    if _QUIET.get():
        return
    ours = (os.path.dirname(__file__) + os.sep, functools.__file__)  # for cached properties
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(ours):
        frame = frame.f_back
        level += 1
    warnings.warn(spelled(text), category, stacklevel=level)
