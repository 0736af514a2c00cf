"""Imports point one way, folders export their classes, and the reference lists every name."""

import ast
import inspect
import re
from graphlib import TopologicalSorter
from importlib import import_module
from pathlib import Path

import pytest

import zvframework as zv

PACKAGE = Path(zv.__file__).parent
FOUNDATION = ["_moved", "errors", "_utils", "targets", "coordinates", "draws"]
SAMPLING = [*FOUNDATION, "interop", "samplers", "datasets", "models"]
ESTIMATING = [
    *FOUNDATION,
    *("interop", "trials", "operators", "rules", "hierarchy", "laws", "functionals"),
    *("fitting", "diagnostics", "estimators"),
]
ON_TOP = ["marginals", "research", "plots", "testing", "__init__", "demo", "cli"]


def module_name(path):
    parts = path.relative_to(PACKAGE).with_suffix("").parts
    return ".".join(parts[:-1] if parts[-1] == "__init__" and len(parts) > 1 else parts)


FILES = {module_name(path): path for path in sorted(PACKAGE.rglob("*.py"))}


def imported(source):
    """Return our modules that some code imports anywhere: also in functions and for annotations."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "write imports in full"
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                found.add(inner if inner.partition(".")[2] in FILES else node.module)
    ours = [name.partition(".") for name in found]
    return {rest or "__init__" for package, _, rest in ours if package == "zvframework"}


IMPORTS = {name: imported(path.read_text("utf-8")) for name, path in FILES.items()}


def layers_up_to(layer):
    for order in (SAMPLING, ESTIMATING, [*SAMPLING, *ESTIMATING, *ON_TOP, "__main__"]):
        if layer in order:
            return set(order[: order.index(layer) + 1])
    raise AssertionError(f"{layer} has no place in the layout")


def test_hidden_imports_are_seen():
    source = """
if TYPE_CHECKING:
    from zvframework.rules.base import Rule
def later():
    import zvframework.plots
    from zvframework import demo, estimate
"""
    assert imported(source) == {"rules.base", "plots", "demo", "__init__"}


def test_no_modules_import_each_other_in_a_circle():
    assert set(TopologicalSorter(IMPORTS).static_order()) == set(FILES)  # which has no old path


def test_each_layer_imports_only_from_those_before_it():
    for name, others in IMPORTS.items():
        used = {other.partition(".")[0] for other in others}
        assert used <= layers_up_to(name.partition(".")[0]), name


def test_the_root_holds_few_files():
    assert len([path for path in PACKAGE.iterdir() if path.is_file()]) <= 10


def test_every_folder_exports_its_public_classes():
    for name in zv.__all__:
        part = getattr(zv, name)
        if isinstance(part, type) and part.__module__.count(".") > 1:
            folder = import_module(".".join(part.__module__.split(".")[:2]))
            assert name in folder.__all__
            assert getattr(folder, name) is part


@pytest.mark.parametrize(
    "module",
    [zv, zv.hierarchy, zv.models, zv.datasets, zv.diagnostics, zv.gibbs, zv.plots, zv.testing],
)
def test_the_reference_names_everything_public(module):
    reference = (Path(__file__).parent.parent / "docs" / "api.md").read_text("utf-8")
    path = module.__name__.replace(".samplers", "")  # users know it as zv.gibbs
    lists = re.findall(rf"currentmodule:: {path}\n.*?\n\n(.*?)```", reference, re.DOTALL)
    public = {name for name in module.__all__ if not inspect.ismodule(getattr(module, name))}
    if module is zv:
        public -= set(zv.hierarchy.__all__)
    elif module is not zv.hierarchy:
        public -= {name for name in public if getattr(zv, name, None) is getattr(module, name)}
    assert sorted(" ".join(lists).split()) == sorted(public)
