"""Tables as LaTeX that fits the text width of an ``article``, using only booktabs."""

import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from .plain import Grid, column_blocks, typeset_figures, typeset_sentence

# Lengths are in ems. A line's length at each size is the least of the 10, 11 and 12 point classes.
_LINE = {"small": 35.5, "footnotesize": 38.8}
_GAP = 0.6
_INDENT = 1.0
_NARROWEST_LABEL = 8.0
_NARROWEST_WORDS = 6.0
_LINES_ON_A_PAGE = 34
_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi rho "
    "varsigma sigma tau upsilon varphi chi psi omega"
)
_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_MATHS = {
    **{chr(ord("α") + i): "\\" + name for i, name in enumerate(_GREEK.split())},
    "ο": "o",  # omicron has no command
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
_CHARACTERS_BY_WIDTH = {
    0.28: ".,:;!'‘il[]|",
    0.34: " -fj",
    0.40: "()rstI_",
    0.45: "cez",
    0.50: "0123456789ago/*$–δ",
    0.56: "bdhknpquvxyJS",
    0.79: "ABCDEFGHKLNOPQRTUVXYZw+=<>−≤≥±×Γ#&@",
    0.84: "m%",
}
_WIDTHS = {char: width for width, chars in _CHARACTERS_BY_WIDTH.items() for char in chars}


def _shown(grid: Grid, i: int, j: int) -> str:
    text = grid.rows[i][j]
    return typeset_figures(text) if grid.holds_figures(i, j) else text


def _width(text: str) -> float:
    indent = _INDENT if text.startswith(" ") else 0
    return width(text.strip()) + indent


def _limits(grid: Grid, j: int) -> tuple[float, float]:
    """A column's width with its words wrapped as far as is readable, and with none wrapped."""
    least = most = 0.0
    for i in range(len(grid.rows)):
        text = _shown(grid, i, j)
        full = _width(text)
        if j in grid.labels:
            narrow = min(full, _NARROWEST_LABEL)
        elif grid.holds_figures(i, j):
            narrow = min(full, 20)
        else:
            widest_word = max(map(width, text.split()), default=0)
            narrow = min(widest_word, _NARROWEST_WORDS)
        least = max(least, narrow)
        most = max(most, full)
    return least, most


def _share(limits: Sequence[tuple[float, float]], room: float) -> list[float]:
    """Narrow the widest columns first, until all fit."""
    least, most = np.array(limits).T
    caps = np.unique(limits)
    totals = [np.clip(cap, least, most).sum() for cap in caps]
    if totals[-1] <= room:
        return list(most)
    cap = float(np.interp(room, totals, caps))
    return [min(max(cap, low), high) for low, high in limits]


def _cell(text: str, room: float, *, left: bool, header: bool) -> str:
    indented = left and text.startswith(" ")
    inner = room - _INDENT if indented else room
    source = escape(text.strip(), inner + 1e-6)
    if _width(text) > room + 1e-6:
        align = r"\raggedright" if left else r"\raggedleft"
        position = "b" if header else "t"
        box = rf"\parbox[{position}]{{{inner:.2f}em}}"
        source = rf"{box}{{{align}\strut {source}\strut}}"
    return rf"\quad {source}" if indented else source


def _tabulars(grid: Grid, columns: Sequence[int], widths: Sequence[float]) -> list[str]:
    """These columns, in as many pieces as it takes for each to fit on a page."""
    header: list[str] = []
    pages: list[list[str]] = [[]]
    height = 0
    for i in range(len(grid.rows)):
        in_header = i < grid.n_header
        cells = []
        row_height = 0
        for j, room in zip(columns, widths, strict=True):
            text = _shown(grid, i, j)
            cells.append(_cell(text, room, left=j in grid.labels, header=in_header))
            row_height = max(row_height, math.ceil(_width(text) / (room + 0.01)))
        line = " & ".join(cells) + r" \\"
        if in_header:
            header.append(line)
            continue
        if height + row_height > _LINES_ON_A_PAGE:
            pages.append([])
            height = 0
        pages[-1].append(line)
        height += row_height
    aligns = "".join("l" if j in grid.labels else "r" for j in columns)
    begin = rf"\begin{{tabular*}}{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{aligns}@{{}}}}"
    top = [begin, r"\toprule"]
    if header:
        top += [*header, r"\midrule"]
    return ["\n".join([*top, *page, r"\bottomrule", r"\end{tabular*}"]) for page in pages]


def _type_size(needed: float) -> str:
    """The largest size whose line is long enough; if none is, the table is folded instead."""
    for size, line in _LINE.items():
        if needed <= line:
            return size
    return "small"


def table_latex(grid: Grid, *, center: bool) -> str:
    """Words wrap, then the type shrinks; only then is the table folded into blocks of columns."""
    limits = [_limits(grid, j) for j in range(len(grid.rows[0]))]
    least = [low + _GAP for low, _ in limits]
    size = _type_size(sum(least) - _GAP)
    parts = []
    for block in column_blocks(least, _LINE[size] - limits[0][0]):
        columns = [0, *block]
        room = _LINE[size] - _GAP * len(block)
        widths = _share([limits[j] for j in columns], room)
        parts += _tabulars(grid, columns, widths)
    body = "\n\\par\\medskip\\noindent\n".join(parts)
    lines = [rf"\{size}\setlength{{\tabcolsep}}{{{_GAP / 2:g}em}}\noindent", body]
    if grid.title:
        title = escape(grid.title, _LINE["small"] / 1.5)
        lines.insert(0, rf"\noindent\textbf{{{title}}}\par\nopagebreak\smallskip")
    begin = r"\begin{center}" if center else "{%"
    end = r"\end{center}" if center else r"\par}"
    return with_fallback("\n".join([begin, *lines, end]))


def _paragraphs(lines: Sequence[str], style: str) -> str:
    sources = [escape(typeset_sentence(line), _LINE["small"] / 2) + r"\par" for line in lines]
    begin = rf"\begin{{flushleft}}{style}\setlength{{\parskip}}{{2pt}}"
    return with_fallback("\n".join([begin, *sources, r"\end{flushleft}"]))


def answer_latex(answer: str) -> list[str]:
    return [_paragraphs([answer], r"\small")] if answer else []


def remarks_latex(warnings: Sequence[str], notes: Sequence[str]) -> list[str]:
    groups = ((warnings, r"\footnotesize\bfseries"), (notes, r"\footnotesize"))
    return [_paragraphs(lines, style) for lines, style in groups if lines]


def _printable(char: str) -> bool:
    accented = _ACCENTED.fullmatch(unicodedata.normalize("NFD", char))
    return char.isascii() or char in _ESCAPES or char in _LETTERS or accented is not None


def _character_width(char: str) -> float:
    if char in _WIDTHS:
        return _WIDTHS[char]
    return 1.03 if _printable(char) else 5.2  # the latter may print as its code


def width(text: str) -> float:
    """A little more than the printed width, in ems."""
    return 1.02 * sum(map(_character_width, text))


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
        pieces = []
        for i, char in enumerate(word):
            piece = _character(char)
            # Braces keep a user's -- and '' from becoming a dash and a quotation mark.
            if word[i : i + 2] in ("--", "''"):
                piece += "{}"
            pieces.append(piece)
        words.append(joint.join(pieces))
    return " ".join(words)


def with_fallback(source: str) -> str:
    """Where the document's fonts lack a character, print its code instead of failing."""
    return f"{_FALLBACK}\n{source}" if r"\charorcode" in source else source
