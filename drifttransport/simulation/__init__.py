"""Simulated designs with a known truth, and a resumable Monte Carlo runner."""

from .designs import SimulatedData, bounded, linear, nonlinear, quadratic, small_drift
from .guided import data_guided
from .runner import monte_carlo

__all__ = [
    "SimulatedData",
    "bounded",
    "data_guided",
    "linear",
    "monte_carlo",
    "nonlinear",
    "quadratic",
    "small_drift",
]
