"""Tell a learner's refusal of the data, which a bootstrap counts, from a bug, which it raises."""

import re
import traceback

import numpy as np

from ...exceptions import DataError

_INSTALLED = re.compile("(site|dist)-packages|sklearn")
_TOOLS = ("numpy", "scipy", "pandas")


def raise_if_refusal(error: Exception, what: str, details: str = "") -> None:
    if _is_refusal(error):
        reason = str(error).strip().rstrip(".")
        raise DataError(f"{what}: {reason}. {details}Change the learner.") from error


def _is_refusal(error: Exception) -> bool:
    """Whether an installed learner turned the data down, as opposed to a bug or a bad setting."""
    if isinstance(error, np.linalg.LinAlgError) or type(error).__name__ == "LightGBMError":
        return True
    # scikit-learn's error for an invalid parameter is a TypeError too.
    if not isinstance(error, ValueError) or isinstance(error, TypeError | DataError):
        return False
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    packages = [frame.f_globals.get("__name__", "").partition(".")[0] for frame in frames]
    # numpy, scipy and pandas object to whatever their caller did.
    raiser = [f for f, p in zip(frames, packages, strict=True) if p not in _TOOLS][-1]
    return bool(_INSTALLED.search(raiser.f_globals.get("__file__") or ""))
