"""Confidence intervals and p-values, with a t reference; infinite ``df`` gives the normal."""

from typing import Any

import numpy as np
from scipy.special import stdtr, stdtrit

_NORMAL = 1e15  # older SciPy has no t distribution at infinity


def critical_value(alpha: float, df: Any = np.inf) -> Any:
    """The two-sided critical value."""
    return -stdtrit(np.minimum(df, _NORMAL), alpha / 2)


def upper_tail(statistic: Any, df: Any = np.inf) -> Any:
    return stdtr(np.minimum(df, _NORMAL), -statistic)


def symmetric_interval(value: Any, se: Any, alpha: float, df: float = np.inf) -> tuple[Any, Any]:
    margin = float(critical_value(alpha, df)) * se
    return value - margin, value + margin


def imbens_manski(
    lower: float,
    upper: float,
    lower_se: float,
    upper_se: float,
    alpha: float,
    lower_df: float = np.inf,
    upper_df: float = np.inf,
) -> tuple[float, float]:
    """An interval that covers each point of [lower, upper] with probability 1 - α."""
    from scipy.optimize import brentq

    se = max(lower_se, upper_se)
    if se == 0:
        return lower, upper
    width = (upper - lower) / se

    def factor(df: float) -> float:
        low, high = critical_value(2 * alpha, df) - 1e-6, critical_value(alpha, df) + 1e-6
        return float(
            brentq(
                lambda c: upper_tail(c + width, df) + upper_tail(c, df) - alpha,
                low,
                high,
                xtol=1e-13,
            )
        )

    return lower - factor(lower_df) * lower_se, upper + factor(upper_df) * upper_se
