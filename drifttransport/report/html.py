"""Tables as HTML that carries its own style, and takes its colours from the page."""

from collections.abc import Sequence
from html import escape

from .plain import Grid, typeset_figures, typeset_sentence

# Stops a notebook from reading a user's dollar signs as mathematics.
_NO_MATHS = "tex2jax_ignore mathjax_ignore"
_TABLE = (
    "border-collapse:collapse;border-top:2px solid;border-bottom:2px solid;margin:0 0 1em;"
    "min-width:min(44em,100%);table-layout:auto;font-variant-numeric:tabular-nums"
)
_CAPTION = "caption-side:top;text-align:left;font-weight:bold;color:inherit;padding:.3em 0"
_PARAGRAPH = "max-width:44em;box-sizing:border-box;overflow-wrap:anywhere;margin:0 0 .6em"
_WARNING = "border-left:4px solid #D55E00;background:rgba(213,94,0,.1);padding:.4em .7em"


def _cell(grid: Grid, i: int, j: int) -> str:
    text = grid.rows[i][j]
    label = j in grid.labels
    indent = 0.6
    if label and j > 0:
        indent += 1.2
    if label and text.startswith(" "):
        indent += 1.0
    align = "left" if label else "right"
    style = f"text-align:{align};padding:.15em .6em .15em {indent:g}em"
    if grid.holds_figures(i, j):
        text = typeset_figures(text)
        style += ";white-space:nowrap"
    elif any(len(word) > 40 for word in text.split()):
        style += ";overflow-wrap:anywhere;min-width:12em"
    if i < grid.n_header:
        if i + 1 == grid.n_header:
            style += ";border-bottom:1px solid"
        return f'<th scope="col" style="{style}">{escape(text)}</th>'
    if label:
        return f'<th scope="row" style="{style};font-weight:normal">{escape(text)}</th>'
    return f'<td style="{style}">{escape(text)}</td>'


def table_html(grid: Grid) -> str:
    lines = [f'<table class="simpletable {_NO_MATHS}" style="{_TABLE}">']
    if grid.title:
        lines.append(f'<caption style="{_CAPTION}">{escape(grid.title)}</caption>')
    for i, row in enumerate(grid.rows):
        cells = "".join(_cell(grid, i, j) for j in range(len(row)))
        lines.append(f"<tr>{cells}</tr>")
    return "\n".join([*lines, "</table>"])


def _paragraph(lines: Sequence[str], style: str) -> str:
    text = "<br/>".join(escape(typeset_sentence(line)) for line in lines)
    return f'<p class="{_NO_MATHS}" style="{_PARAGRAPH};{style}">{text}</p>'


def answer_html(answer: str) -> list[str]:
    return [_paragraph([answer], "font-weight:bold")] if answer else []


def remarks_html(warnings: Sequence[str], notes: Sequence[str]) -> list[str]:
    parts = [_paragraph([warning], _WARNING) for warning in warnings]
    if notes:
        parts.append(_paragraph(notes, "font-size:90%;max-width:49em"))
    return parts
