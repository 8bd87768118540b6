"""Confidence intervals."""

from scipy.special import ndtr, ndtri


def critical_value(alpha: float) -> float:
    return float(-ndtri(alpha / 2))


def normal_interval(value: float, se: float, alpha: float) -> tuple[float, float]:
    return value - critical_value(alpha) * se, value + critical_value(alpha) * se


def imbens_manski(
    lower: float, upper: float, lower_se: float, upper_se: float, alpha: float
) -> tuple[float, float]:
    """An interval that covers each point of [lower, upper] with probability 1 - α."""
    from scipy.optimize import brentq

    se = max(lower_se, upper_se)
    if se == 0:
        return lower, upper
    width = (upper - lower) / se
    low, high = -ndtri(alpha) - 1e-6, critical_value(alpha) + 1e-6
    factor = brentq(lambda c: ndtr(-c - width) + ndtr(-c) - alpha, low, high, xtol=1e-13)
    return float(lower - factor * lower_se), float(upper + factor * upper_se)
