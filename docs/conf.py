"""The site's settings. `make docs` builds it with Sphinx, from the Markdown here and the docstrings."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))
from generated import expand_directives

from sbmi_framework.contracts.attribute_docs import documented_classes

project = "SBMI"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
source_suffix = {".md": "markdown"}

myst_enable_extensions = ["deflist"]
myst_heading_anchors = 3
smartquotes = False  # It would turn --flag into a dash and a word.

# A name in backticks becomes a link where it is documented, and plain code elsewhere.
default_role = "py:obj"
add_module_names = False
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_google_docstring = False
# An "Attributes" section would otherwise describe each attribute a second time.
napoleon_use_ivar = True
# Otherwise each word of a type such as "ndarray of shape (points,)" becomes a cross-reference.
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "SBMI"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_show_sourcelink = False


def _expand_directives(app, name, source):
    source[0] = expand_directives(source[0])


def _mark_attribute_untyped(app, kind, name, value, options, lines):
    """Give an attribute an empty type, because napoleon reads the text before its first colon as the type."""
    if kind in ("attribute", "property") and lines:
        lines[0] = f": {lines[0]}"


def _remove_generated_attributes(app, kind, name, value, options, lines):
    """Remove the section that `help` shows, since each attribute has its own entry."""
    if kind == "class" and value in documented_classes:
        del lines[lines.index("Attributes") :]


def setup(app):
    app.connect("autodoc-process-docstring", _remove_generated_attributes, priority=400)
    app.connect("autodoc-process-docstring", _mark_attribute_untyped, priority=400)
    app.connect("source-read", _expand_directives)
