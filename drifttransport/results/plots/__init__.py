"""Figures of tidy frames, in the Okabe–Ito colours; series differ in shape or pattern too.

Each function draws on ``ax``, or on a new figure if that is None, and returns the figure.
"""

from .diagnostics import draw_diagnostics
from .drift import draw_drift
from .forest import draw_estimates
from .path import draw_gamma_path
from .sensitivity import draw_drift_limits, draw_sign_map

__all__ = [
    "draw_diagnostics",
    "draw_drift",
    "draw_drift_limits",
    "draw_estimates",
    "draw_gamma_path",
    "draw_sign_map",
]
