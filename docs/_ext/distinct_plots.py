"""Matplotlib's plot directive, with a file of its own for every figure.

The directive numbers a page's plots on its docutils document. MyST makes a new document for each
``eval-rst`` block, which would give them all the same number.

With ``:after-examples:``, a plot first runs the page's ``testcode`` blocks above it, so that it
draws the model that the reader saw built.
"""

import io
import warnings
from collections import Counter
from contextlib import redirect_stdout
from pathlib import PurePath

from docutils import nodes
from docutils.parsers.rst import directives
from matplotlib.sphinxext.plot_directive import PlotDirective, plot_context
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.ext.doctest import TestcodeDirective
from sphinx.util import logging

logger = logging.getLogger(__name__)


class RememberedExample(TestcodeDirective):
    def run(self) -> list[nodes.Node]:
        self.env.temp_data.setdefault("examples", []).append("\n".join(self.content))
        return super().run()


class NumberedByPage(PlotDirective):
    option_spec = PlotDirective.option_spec | {"after-examples": directives.flag}

    def run(self) -> list[nodes.Node]:
        document = self.state_machine.document
        env = document.settings.env
        document["_plot_counter"] = env.new_serialno("plot")
        with warnings.catch_warnings(), redirect_stdout(io.StringIO()):
            if "after-examples" in self.options:
                warnings.filterwarnings("ignore", category=UserWarning)  # the page discusses them
                self.options["context"] = "close-figs"
                examples = env.temp_data.setdefault("examples", [])
                while examples:
                    exec(examples.pop(0), plot_context)
            return super().run()


def refuse_shared_files(app: Sphinx, env: BuildEnvironment) -> None:
    files: Counter[str] = Counter()
    for page in env.found_docs:
        for image in env.get_doctree(page).findall(nodes.image):
            if "plot_directive" in PurePath(image["uri"]).parts:
                files[image["uri"]] += 1
    for file, count in files.items():
        if count > 1:
            logger.error("Two plots write one file: %s. Rename one of them.", PurePath(file).name)
            app.statuscode = 1


def setup(app: Sphinx) -> dict[str, bool]:
    app.setup_extension("matplotlib.sphinxext.plot_directive")
    app.setup_extension("sphinx.ext.doctest")
    app.add_directive("testcode", RememberedExample, override=True)
    app.add_directive("plot", NumberedByPage, override=True)
    app.connect("env-check-consistency", refuse_shared_files)
    return {"parallel_read_safe": True}
