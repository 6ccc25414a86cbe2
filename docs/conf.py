"""Sphinx's settings for the manual. `make docs` builds it, through scripts/build_manual.py."""

from docutils import nodes
from numpydoc.xref import DEFAULT_LINKS
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import fluidlib
from fluidlib import errors
from fluidlib.companion import pages

project = "fluidlib"
release = fluidlib.__version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc"]

myst_enable_extensions = ["attrs_inline", "dollarmath"]
myst_heading_anchors = 3  # so that a link to a heading is written as it is for GitHub

default_role = "py:obj"  # a name in backticks links to its entry in the reference
add_module_names = False
autodoc_default_options = {"members": True}
autodoc_inherit_docstrings = False  # an override is described once, in the base class
autodoc_member_order = "groupwise"
autodoc_typehints = "none"  # the docstrings give the types
numpydoc_show_class_members = False
numpydoc_xref_param_type = True  # a type links to its class, also in another package
numpydoc_xref_ignore = {"default", "optional", "or", "of"}
numpydoc_xref_aliases = {
    # numpydoc would link these to the manuals of Python and NumPy, which are on the network.
    **{name: name for name in DEFAULT_LINKS},
    "Estimate": "~fluidlib.estimates.Estimate",
    "Law": "~fluidlib.laws.Law",
    **{name: f"~fluidlib.errors.{name}" for name in vars(errors) if name[0].isupper()},
}
smartquotes = False  # so that a value such as "auto" can be copied
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"fluidlib {release}"
html_css_files = ["manual.css"]
html_static_path = ["manual.css"]
html_math_renderer = "pictures"  # MathJax would be loaded from the network
html_copy_source = False
html_show_copyright = False
highlight_language = "none"


def draw_formula(translator: HTML5Translator, formula: nodes.math) -> None:
    """Write a formula as a picture, as the report does."""
    translator.body.append(pages.typeset(f"${formula.astext()}$"))
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("pictures", (draw_formula, None), (draw_formula, None))
