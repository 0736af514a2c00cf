"""Tidy the entries of the reference, and link each public name in backticks to its entry."""

import ast
import inspect
import re
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.nodes import make_refnode

import zvframework as zv

# A lower-case name needs its `zv.`, because `quantile` or `draws` may be a method or an argument.
NAME = re.compile(r"(?:zv\.|(?=[A-Z]))([\w.]+)(?:\(.*\))?")
MODULES = {
    "zvframework": zv,
    "zvframework.hierarchy": zv.hierarchy,
    "zvframework.models": zv.models,
    "zvframework.gibbs": zv.gibbs,
    "zvframework.testing": zv.testing,
}

# Only the library makes these, so their constructors are not shown.
OUTPUTS = (
    *(zv.Result, zv.Summary, zv.Fitted, zv.Evidence, zv.Comparison, zv.Hierarchy),
    zv.diagnostics.Inspection,
)


def link_names(app: Sphinx, tree: nodes.document, page: str) -> None:
    """Turn `zv.estimate` or `Polynomial(2)` into a link, on every page."""
    objects = app.env.domains["py"].objects
    for literal in list(tree.findall(nodes.literal)):
        match = NAME.fullmatch(literal.astext())
        if not match or isinstance(literal.parent, nodes.reference | nodes.title):
            continue
        entries = (objects.get(f"{module}.{match[1]}") for module in MODULES)
        entry = next(filter(None, entries), None)
        if entry and entry.docname != page:
            link = make_refnode(app.builder, page, entry.docname, entry.node_id, literal.deepcopy())
            literal.replace_self(link)


def escape_bars(app: Sphinx, what: str, name: str, part: Any, options: Any, lines: list) -> None:
    """Keep |x| in a formula from being read as a substitution. Code keeps its bars."""
    for i, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[i] = re.sub(r"(`+.*?`+)|\|", lambda match: match[1] or r"\|", line)


def keep_colon(app: Sphinx, what: str, name: str, part: Any, options: Any, lines: list) -> None:
    """Give a property an empty type, or napoleon takes the text before a colon for its type."""
    if what == "property" and lines and ": " in lines[0]:
        lines[0] = f": {lines[0]}"


def name_parent(app: Sphinx, what: str, name: str, part: Any, options: Any, lines: list) -> None:
    """End a class's entry with its nearest public parent, whose entry has the inherited methods."""
    parents = (
        parent.__name__
        for parent in (part.__mro__[1:] if what in ("class", "exception") else ())
        if any(getattr(module, parent.__name__, None) is parent for module in MODULES.values())
    )
    if parent := next(parents, None):
        lines += ["", f"It is a subclass of `{parent}`.", ""]


def add_cached(app: Sphinx, what: str, name: str, part: Any, options: Any, lines: list) -> None:
    """Add a class's cached properties, which attrs turns into slots without their docstrings."""
    if what != "class":
        return
    for member in ast.parse(inspect.getsource(part)).body[0].body:
        if not isinstance(member, ast.FunctionDef) or member.name.startswith("_"):
            continue
        text = ast.get_docstring(member)
        if text and inspect.ismemberdescriptor(getattr(part, member.name)):
            lines += ["", f".. py:property:: {part.__name__}.{member.name}", ""]
            lines += [*(f"   {line}" for line in text.splitlines()), ""]


def hide_constructor(app: Sphinx, what: str, name: str, part: Any, *_: Any) -> Any:
    return ("", "") if what == "class" and part in OUTPUTS else None


def setup(app: Sphinx) -> dict[str, Any]:
    app.connect("autodoc-process-docstring", escape_bars)
    app.connect("autodoc-process-docstring", keep_colon, priority=400)  # before napoleon
    app.connect("autodoc-process-docstring", name_parent, priority=600)  # after napoleon
    app.connect("autodoc-process-docstring", add_cached, priority=700)
    app.connect("autodoc-process-signature", hide_constructor)
    app.connect("doctree-resolved", link_names)
    return {"parallel_read_safe": True}
