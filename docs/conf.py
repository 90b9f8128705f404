"""Sphinx's settings for `make docs`. The source is the whole repository, so that links work there and here alike."""

import sys
from pathlib import Path

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

sys.path.insert(0, str(Path(__file__).parents[1]))

import shelfwise
from scripts.public_surface import RETURNED, public_entries

project = html_title = "shelfwise"
release = shelfwise.__version__
include_patterns = ["index.md", "CHANGELOG.md", "docs/**", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
smartquotes = False  # quoted words are mostly values to type
nb_execution_mode = "off"  # `make notebooks` keeps their outputs

default_role, add_module_names, toc_object_entries_show_parents = "code", False, "hide"
autodoc_default_options = {"members": True}
autodoc_member_order, autodoc_typehints = "bysource", "none"
napoleon_custom_sections = ["Returns", ("Attributes", "params_style")]  # a colon in ours does not mark a type

html_theme, html_math_renderer, html_show_copyright, html_copy_source = "furo", "mathml", False, False
html_static_path, html_css_files = ["static"], ["site.css"]

_PUBLIC = {id(getattr(entry.thing, "fget", entry.thing)) for entry in public_entries() if entry.is_member}
_NOT_MADE_BY_USERS = {"shelfwise.Fit", "shelfwise.models.shelf_hmm.terms.Periods"}
_NOT_MADE_BY_USERS |= {f"shelfwise.{path.replace(':', '.')}" for path in RETURNED}


def _skip_internal(app, what, name, thing, skip, options):
    return id(getattr(thing, "fget", thing)) not in _PUBLIC


def _hide_constructor(app, what, name, thing, options, signature, returned):
    return ("", None) if name in _NOT_MADE_BY_USERS or hasattr(thing, "parts") else None


def _write_mathml(translator, node):
    """Browsers draw MathML themselves, so the site fetches no script. A bad formula stops the build."""
    is_block = isinstance(node, nodes.math_block)
    markup = tex2mathml(node.astext(), as_block=is_block)
    translator.body.append(f'<div class="formula">{markup}</div>' if is_block else markup)
    raise nodes.SkipNode


def setup(app):
    app.connect("autodoc-skip-member", _skip_internal)
    app.connect("autodoc-process-signature", _hide_constructor)
    app.add_html_math_renderer("mathml", (_write_mathml, None), (_write_mathml, None))
