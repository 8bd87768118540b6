"""Sphinx configuration."""

import drifttransport

project = "drifttransport"
author = copyright = "The drifttransport developers"
release = drifttransport.__version__

extensions = [
    "matplotlib.sphinxext.plot_directive",
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.doctest",
]
exclude_patterns = ["_build"]
default_role = "py:obj"
html_theme = "furo"
html_title = project

myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_show_class_members = False
plot_formats = [("png", 100)]
plot_html_show_formats = plot_html_show_source_link = False
plot_include_source = True
doctest_global_setup = """
import warnings
import drifttransport
warnings.simplefilter("ignore", drifttransport.OutsideBoundsWarning)
"""
