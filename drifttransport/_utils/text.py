"""Wording that messages and tables share: lists, numbers, and our symbols in ASCII."""

import difflib
import math
import re
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np

_SPELLINGS = {
    "Γ": "Gamma",
    "δ": "delta",
    "λ": "lambda",
    "α": "alpha",
    "χ²": "chi2",
    "R²": "R2",
    "≤": "<=",
    "≥": ">=",
    "±": "+/-",
}
_SYMBOL = re.compile(rf"(?<![\w.])({'|'.join(_SPELLINGS)})(?![\w\[])")
_QUOTED = re.compile(r"""((?<!\w)(?:'[^']*'|"[^"]*")(?!\w))""")
MISSING = "--"


class Verbatim(str):
    """A user's name or value, which no format takes for our symbols or for a number."""


def reword(text: str, change: Callable[[str], str]) -> str:
    if isinstance(text, Verbatim):
        return text
    parts = _QUOTED.split(text)
    parts[::2] = [change(part) for part in parts[::2]]  # those between are in quotes
    return "".join(parts)


def _spell(text: str) -> str:
    return _SYMBOL.sub(lambda found: _SPELLINGS[found[0]], text)


def spelled(text: str) -> str:
    """Our symbols in ASCII."""
    return reword(text, _spell)


def listing(values: Iterable[Any], most: int = 5) -> str:
    """Show the first few values as a user would type them."""
    items = list(values)
    plain = [v.item() if isinstance(v, np.generic) else v for v in items[:most]]
    shown = ", ".join(repr(v)[:60] for v in plain)
    if len(items) > most:
        return f"{shown} and {len(items) - most:,} more"
    return shown


def call_arguments(options: Mapping[str, Any]) -> str:
    """Keyword arguments as a user would type them, with numbers to six digits."""
    shown = {k: f"{v:g}" if isinstance(v, float) else repr(v) for k, v in options.items()}
    return ", ".join(f"{name}={text}" for name, text in shown.items()).replace("=inf", "=np.inf")


def in_series(phrases: Iterable[str]) -> str:
    """``a, b and c``; with semicolons if the phrases have commas of their own."""
    *first, last = phrases
    if not first:
        return last
    if any("," in phrase for phrase in (*first, last)):
        return f"{'; '.join(first)}; and {last}"
    return f"{', '.join(first)} and {last}"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def suggestion(name: str, choices: Iterable[Any]) -> str:
    """Name the nearest choice or, where none is near, list some."""
    folded = {str(choice).casefold(): choice for choice in choices}
    near = difflib.get_close_matches(name.casefold(), folded, n=1)
    if near:
        return f"Did you mean {folded[near[0]]!r}?"
    return f"Choose from {listing(folded.values(), 12)}."


def number(value: float, digits: int = 4) -> str:
    """``digits`` decimals; an exponent only for a value too small or too large for them."""
    if isinstance(digits, float) and digits % 1 == 0:
        digits = int(digits)
    if not isinstance(digits, Integral) or isinstance(digits, bool) or digits < 0:
        raise ValueError(f"digits must be a whole number of decimals, 0 or more; got {digits!r}.")
    if math.isnan(value):
        return MISSING
    smallest = 10.0 ** -max(digits, 4)
    too_large = 10.0 ** max(10 - digits, 6)
    if value == 0 or smallest <= abs(value) < too_large:
        return f"{value + 0:.{digits}f}"  # adding zero turns -0.0 into 0.0
    decimals = max(digits - 1, 1)
    return f"{value:.{decimals}e}"


def probability(value: float) -> str:
    if math.isnan(value):
        return MISSING
    if value < 0.0005:
        return "<0.001"
    return f"{value:.3f}"


def limit(value: float) -> str:
    """A value of Γ, R² or δ: as it was typed or, if it was computed, to three digits."""
    typed = math.isclose(float(f"{value:g}"), value, rel_tol=1e-12)
    if not typed:
        value = float(f"{value:.3g}")
    return f"{value:g}"


def interval_header(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def confidence(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"
