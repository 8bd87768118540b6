"""Any text as LaTeX that needs no package, and an estimate of its printed width."""

import re
import unicodedata

_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi rho "
    "varsigma sigma tau upsilon varphi chi psi omega"
)
_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_MATHS = {
    **{chr(ord("α") + i): "\\" * (name != "o") + name for i, name in enumerate(_GREEK.split())},
    **{char: "\\" + name for char, name in zip("ΓΔΘΛΞΠΣΥΦΨΩ", _CAPITALS.split(), strict=True)},
    **{"≤": r"\leq", "≥": r"\geq", "±": r"\pm", "×": r"\times", "≠": r"\neq", "≈": r"\approx"},
    **{"−": "-", "∞": r"\infty", "µ": r"\mu", "²": "^2", "³": "^3", "₀": "_0", "₁": "_1"},
}
_ESCAPES = {
    **{char: f"${maths}$" for char, maths in _MATHS.items()},
    **{char: "\\" + char for char in "#$%&_{}"},
    **{char: f"{{{char}}}" for char in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\`{}",
    "–": "--",
    "‘": "{`}",
}
# What LaTeX's default fonts can print beyond ASCII: these, and Latin letters with these accents.
_LETTERS = "ßæÆøØœŒłŁı—’“”…°£€§"
_ACCENTED = re.compile("[A-Za-z][\u0300-\u0304\u0306-\u0308\u030a-\u030c\u0327]")

_FALLBACK = r"""\providecommand{\charorcode}[2]{\ifdefined\Umathchar#1\else
\ifnum\pdfstrcmp{\encodingdefault}{OT1}=0 {[U+#2]}\else
\ifcsname u8:\detokenize{#1}\endcsname#1\else{[U+#2]}\fi\fi\fi}"""

# Upper limits, in ems, for Computer Modern.
_WIDTHS = {
    char: width
    for width, chars in {
        0.28: ".,:;!'‘il[]|",
        0.34: " -fj",
        0.40: "()rstI_",
        0.45: "cez",
        0.50: "0123456789ago/*$–δ",
        0.56: "bdhknpquvxyJS",
        0.79: "ABCDEFGHKLNOPQRTUVXYZw+=<>−≤≥±×Γ#&@",
        0.84: "m%",
    }.items()
    for char in chars
}


def _printable(char: str) -> bool:
    accented = _ACCENTED.fullmatch(unicodedata.normalize("NFD", char))
    return char.isascii() or char in _ESCAPES or char in _LETTERS or accented is not None


def width(text: str) -> float:
    """A little more than the printed width, in ems."""
    return 1.02 * sum(_WIDTHS.get(c, 1.03 if _printable(c) else 5.2) for c in text)


def _character(char: str) -> str:
    if _printable(char):
        return _ESCAPES.get(char, char)
    return rf"\charorcode{{{char}}}{{{ord(char):04X}}}"


def escape(text: str, room: float) -> str:
    """Escape text; a word wider than ``room`` ems may break anywhere."""
    text = re.sub(r"(?<![^\s(\[])'(?=\S)", "‘", unicodedata.normalize("NFC", text))
    words = []
    for word in text.split(" "):
        joint = r"\allowbreak{}" if width(word) > room else ""
        # Braces keep a user's -- and '' from becoming a dash and a quotation mark.
        pieces = [
            _character(c) + "{}" * (word[i : i + 2] in ("--", "''")) for i, c in enumerate(word)
        ]
        words.append(joint.join(pieces))
    return " ".join(words)


def with_fallback(source: str) -> str:
    """Where the document's fonts lack a character, print its code instead of failing."""
    return f"{_FALLBACK}\n{source}" if r"\charorcode" in source else source
