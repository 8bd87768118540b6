"""Our own symbols, such as Γ, and their spelling where only ASCII is safe."""

import re
from collections.abc import Callable

_SPELLINGS = {
    "Γ": "Gamma",
    "δ": "delta",
    "λ": "lambda",
    "α": "alpha",
    "χ²": "chi2",
    "≤": "<=",
    "≥": ">=",
    "±": "+/-",
}
_SYMBOL = re.compile(rf"(?<![\w.])({'|'.join(_SPELLINGS)})(?![\w\[])")
_QUOTED = re.compile(r"""((?<!\w)(?:'[^']*'|"[^"]*")(?!\w))""")


class Verbatim(str):
    """A user's name or value, which no format takes for our symbols or for a number."""


def reword(text: str, change: Callable[[str], str]) -> str:
    if isinstance(text, Verbatim):
        return text
    return "".join(part if i % 2 else change(part) for i, part in enumerate(_QUOTED.split(text)))


def spelled(text: str) -> str:
    """Our symbols in ASCII."""
    return reword(text, lambda part: _SYMBOL.sub(lambda found: _SPELLINGS[found[0]], part))
