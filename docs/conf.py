"""How Sphinx makes a site of the README, these pages and the docstrings."""

import inspect
import re
from pathlib import Path
from typing import Any, get_type_hints

from docutils.nodes import document
from sphinx.application import Sphinx
from sphinx.util.inspect import stringify_signature
from sphinx.util.logging import getLogger

import napari_flowct as fct

project = "napari-flowct"
release = fct.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_heading_anchors = 4  # with GitHub's names, so that one link serves in both places

smartquotes = False  # quoted values are copied into code
default_role = "literal"
add_module_names = False
toc_object_entries_show_parents = "hide"
python_maximum_signature_line_length = 88
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
napoleon_google_docstring = False
napoleon_attr_annotations = False  # the signature has them
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_copy_source = False
html_domain_indices = False
html_use_index = False

_README = Path(__file__).parents[1] / "README.md"
_IN_SIGNATURES = {
    "<factory>": "...",
    "slice(None, None, None)": "slice(None)",
    "Experiment": "Acquisition | Result",
}


def _put_readme_in_front(app: Sphinx, page: str, source: list[str]) -> None:
    """Its links start from the folder above."""
    if page == "index":
        text = re.sub(r"\]\((?!https?:|#)", "](../", _README.read_text(encoding="utf-8"))
        source[0] = text.replace("](../docs/", "](") + "\n" + source[0]


def _plain_signature(
    app: Sphinx, what: str, name: str, thing: Any, *_: Any
) -> tuple[str, str] | None:
    """Types without their limits, and without the private modules that they come from."""
    if what not in ("function", "method", "class"):
        return None
    if what == "class" and thing.__name__ not in fct.__all__:  # it is only ever returned
        return "", ""
    hints = get_type_hints(thing)  # which strips Annotated
    hints = {key: hint for key, hint in hints.items() if hint is not Any}
    none = inspect.Parameter.empty
    parameters = [
        parameter.replace(annotation=hints.get(key, none))
        for key, parameter in inspect.signature(thing).parameters.items()
        if key != "self" and not key.startswith("_")
    ]
    signature = inspect.Signature(parameters, return_annotation=hints.get("return", none))
    text = stringify_signature(signature, unqualified_typehints=True)
    text = re.sub(r"~?napari_flowct(\.\w+)*\.", "", text)
    for private, public in _IN_SIGNATURES.items():
        text = text.replace(private, public)
    arguments, _arrow, returned = text.partition(" -> ")
    return arguments, returned


def _link_names(
    app: Sphinx, what: str, name: str, thing: Any, options: Any, lines: list[str]
) -> None:
    """Docstrings are written for `help`, so they name functions and pages in plain text."""
    public = "|".join(fct.__all__)
    for number, line in enumerate(lines):
        line = re.sub(rf"(?<!`)`({public})`", r":py:obj:`\1`", line)
        lines[number] = re.sub(r"\bdocs/([\w-]+)\.md", r":doc:`\1`", line)


def _refuse_private_paths(app: Sphinx, tree: document, page: str) -> None:
    if page == "api" and (path := re.search(r"napari_flowct(\.\w+){2,}", tree.astext())):
        getLogger(__name__).warning("The private path %s shows.", path[0], location=page)


def setup(app: Sphinx) -> None:
    app.connect("source-read", _put_readme_in_front)
    app.connect("autodoc-process-signature", _plain_signature)
    app.connect("autodoc-process-docstring", _link_names)
    app.connect("doctree-resolved", _refuse_private_paths)
