"""The statsmodels classes that hold a summary. Every format prints their current cells."""

from collections.abc import Iterable, Sequence
from itertools import takewhile, zip_longest
from typing import Any

from statsmodels.iolib import summary, table

from .html import answer_html, remarks_html, table_html
from .latex import answer_latex, remarks_latex, table_latex
from .plain import Grid, csv_text, facts_text, one_line, paragraph, table_text


class Table(table.SimpleTable):
    """Rows of text under a header; the first column labels the rows."""

    _labels: tuple[int, ...] = (0,)

    def __init__(
        self, rows: Iterable[Sequence[str]], header: Sequence[str] = (), title: str = ""
    ) -> None:
        super().__init__([list(row) for row in rows], title=title)
        if len(header):
            self.insert(0, header, datatype="header")

    def _grid(self) -> Grid:
        rows = [[one_line(cell.data) for cell in row] for row in self]
        if not rows:
            rows = [[""]]
        across = max(map(len, rows))
        headers = list(takewhile(lambda row: row.datatype == "header", self))
        return Grid(
            rows=[row + [""] * (across - len(row)) for row in rows],
            n_header=len(headers),
            labels=self._labels,
            title=one_line(self.title or ""),
        )

    def as_text(self, **_: Any) -> str:
        return table_text(self._grid())

    def as_csv(self, **_: Any) -> str:
        grid = self._grid()
        if grid.title:
            return csv_text([[grid.title], *grid.rows])
        return csv_text(grid.rows)

    def as_html(self, **_: Any) -> str:
        return table_html(self._grid())

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:  # noqa: FBT001, FBT002
        return table_latex(self._grid(), center=center)


def _labelled(label: str, value: str) -> list[str]:
    return [label + ":" if label else label, value]


class HeaderTable(Table):
    """Two columns of labelled values, as at the top of an OLS summary."""

    _labels = (0, 2)

    def __init__(
        self, left: Sequence[tuple[str, str]], right: Sequence[tuple[str, str]], title: str = ""
    ) -> None:
        pairs = zip_longest(left, right, fillvalue=("", ""))
        rows = [_labelled(*first) + _labelled(*second) for first, second in pairs]
        super().__init__(rows, title=title)

    def as_text(self, **_: Any) -> str:
        return facts_text(self._grid())


class Summary(summary.Summary):
    """An answer, tables, warnings and notes, as text, HTML, LaTeX (with booktabs) or CSV.

    As in statsmodels, the notes are ``extra_txt``, which ``add_extra_txt`` replaces. The warnings
    are kept apart, in ``warnings``.
    """

    def __init__(
        self,
        tables: Sequence[Table],
        notes: Iterable[str],
        warnings: Iterable[str] = (),
        answer: str = "",
    ) -> None:
        super().__init__()
        self.answer = one_line(answer)
        self.tables = list(tables)
        self.warnings = list(dict.fromkeys(warnings))
        self.notes = [note for note in dict.fromkeys(notes) if note not in self.warnings]
        lines = [f"[{i}] {one_line(note)}" for i, note in enumerate(self.notes, 1)]
        self.extra_txt = "\n".join(["Notes:", *lines]) if lines else None

    def __repr__(self) -> str:
        return self.as_text()

    def _remarks(self) -> tuple[list[str], list[str]]:
        warnings = [f"WARNING: {one_line(warning)}" for warning in self.warnings]
        notes = [one_line(line) for line in (self.extra_txt or "").splitlines()]
        return warnings, notes

    def as_text(self) -> str:
        lines: list[str] = []
        for part in self.tables:
            new = part.as_text().split("\n")
            if not lines:
                lines = new
            elif new[0] == lines[-1]:  # the two tables share a rule
                lines += new[1:]
            else:
                lines += ["", *new]
        for group in self._remarks():
            if group:
                lines += ["", *map(paragraph, group)]
        if self.answer:
            lines = [paragraph(self.answer, ""), "", *lines]
        return "\n".join(lines)

    def as_html(self) -> str:
        tables = answer_html(self.answer) + [part.as_html() for part in self.tables]
        return "\n".join(tables + remarks_html(*self._remarks()))

    def as_latex(self) -> str:
        tables = answer_latex(self.answer) + [part.as_latex_tabular() for part in self.tables]
        return "\n".join(tables + remarks_latex(*self._remarks()))

    def as_csv(self) -> str:
        parts = [csv_text([[self.answer]])] if self.answer else []
        parts += [part.as_csv() for part in self.tables]
        for group in self._remarks():
            if group:
                parts.append(csv_text([line] for line in group))
        return "\n".join(parts)
