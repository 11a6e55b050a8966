"""Sphinx settings; `make docs` builds the site."""

from typing import Any

project = "dynhaz"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_default_options = {
    "members": True,
    "inherited-members": "BaseEstimator,tuple,BaseException",
}
napoleon_use_ivar = True
html_theme = "furo"


def skip_routing(app: object, what: str, name: str, *_: object) -> bool | None:
    """Leave out scikit-learn's routing methods, whose text refers to its own manual."""
    return name.endswith(("_request", "_metadata_routing")) or None


def setup(app: Any) -> None:
    app.connect("autodoc-skip-member", skip_routing)
