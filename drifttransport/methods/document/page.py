"""Sections of tables and figures, and the page that a template makes of them."""

import base64
import io
import os
from dataclasses import dataclass, field, replace
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...report.plain import typeset_sentence
from ...report.summary import Summary, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Picture:
    """A figure as a data URI, its width in inches, and what it shows."""

    source: str
    width: float
    caption: str

    @classmethod
    def of(cls, figure: "Figure", caption: str) -> "Picture":
        import matplotlib.pyplot as plt

        image = io.BytesIO()
        try:
            with plt.rc_context({"svg.fonttype": "path", "svg.hashsalt": "drifttransport"}):
                figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
        finally:
            plt.close(figure)
        data = base64.b64encode(image.getvalue()).decode()
        return cls(f"data:image/svg+xml;base64,{data}", figure.get_figwidth(), caption)


@dataclass
class Section:
    """One part of the report. If the study cannot give it, ``omitted`` says why."""

    title: str
    lead: str = ""
    paragraphs: list[str] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    code: str = ""
    omitted: str = ""

    @classmethod
    def of(cls, title: str, summary: Summary, *pictures: Picture) -> "Section":
        """A summary, without the heading that every summary repeats."""
        return cls(
            title,
            lead=summary.answer,
            tables=summary.tables[1:],
            pictures=list(pictures),
            notes=summary.notes,
            warnings=summary.warnings,
        )


def _render(block: str, **values: Any) -> str:
    from jinja2 import Environment

    environment = Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["typeset"] = typeset_sentence
    source = (resources.files(__package__) / "report.html").read_text(encoding="utf-8")
    return environment.from_string(source).render(whole=block == "page", **values)


class Report:
    """A whole analysis as one HTML page, which needs no network. A notebook displays it.

    Attributes
    ----------
    html : str
        The page.
    path : pathlib.Path or None
        Where it was last written.
    omitted : dict
        Each part that the study cannot give, with the reason.
    """

    def __init__(self, title: str, sections: list[Section]) -> None:
        self.omitted = {section.title: section.omitted for section in sections if section.omitted}
        self.path: Path | None = None
        self._title = title
        warnings = dict.fromkeys(text for section in sections for text in section.warnings)
        shown = []
        said: set[str] = set()
        for section in (section for section in sections if not section.omitted):
            shown.append(replace(section, notes=[n for n in section.notes if n not in said]))
            said.update(section.notes)
        values = {"title": title, "sections": shown, "warnings": warnings, "omitted": self.omitted}
        self.html = _render("page", **values)
        self._fragment = _render("fragment", **values)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the page to a file, and return its path."""
        Path(path).write_text(self.html, encoding="utf-8")
        self.path = Path(path)
        return self.path

    def __repr__(self) -> str:
        where = "call save() to write it" if self.path is None else f"written to {self.path}"
        return f"<Report: {self._title}; {where}>"

    def _repr_html_(self) -> str:
        return self._fragment
