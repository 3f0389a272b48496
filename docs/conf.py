"""How Sphinx builds the manual and the API reference: `make docs`."""

import inspect

import sartorch

project = "sartorch"
release = sartorch.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
templates_path = ["_site"]
exclude_patterns = ["_site"]
# Links to headings are written as GitHub spells them, so the pages also read well there.
myst_heading_anchors = 4
smartquotes = False  # It would turn --option into a dash.

default_role = "code"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_preserve_defaults = True
napoleon_use_ivar = True
python_use_unqualified_type_names = True
maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"sartorch {release}"
html_show_copyright = html_show_sphinx = html_copy_source = False
html_static_path = ["_site/manual.css"]
html_css_files = ["manual.css"]


def is_documented_elsewhere(app, what, name, member, skip, options):
    """A name with two homes stands once: a function under `sartorch`, and a class under its package."""
    if name in sartorch.__all__ and member is getattr(sartorch, name):
        at_top = app.env.docname == "api/sartorch"
        return at_top != inspect.isfunction(member)
    return None


def setup(app):
    app.connect("autodoc-skip-member", is_documented_elsewhere)
