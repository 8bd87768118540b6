"""Matplotlib's plot directive, with a file of its own for every figure.

The directive numbers a page's plots on its docutils document. MyST makes a new document for each
``eval-rst`` block, which would give them all the same number.
"""

from collections import Counter
from pathlib import PurePath

from docutils import nodes
from matplotlib.sphinxext.plot_directive import PlotDirective
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging

logger = logging.getLogger(__name__)


class NumberedByPage(PlotDirective):
    def run(self) -> list[nodes.Node]:
        document = self.state_machine.document
        document["_plot_counter"] = document.settings.env.new_serialno("plot")
        return super().run()


def refuse_shared_files(app: Sphinx, env: BuildEnvironment) -> None:
    files = Counter(
        image["uri"]
        for page in env.found_docs
        for image in env.get_doctree(page).findall(nodes.image)
        if "plot_directive" in PurePath(image["uri"]).parts
    )
    for file, count in files.items():
        if count > 1:
            logger.error("Two plots write one file: %s. Rename one of them.", PurePath(file).name)
            app.statuscode = 1


def setup(app: Sphinx) -> dict[str, bool]:
    app.setup_extension("matplotlib.sphinxext.plot_directive")
    app.add_directive("plot", NumberedByPage, override=True)
    app.connect("env-check-consistency", refuse_shared_files)
    return {"parallel_read_safe": True}
