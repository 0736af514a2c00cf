"""Describe the public interface, so that a release's can be held against later code.

``python -m tests.released > tests/data/released/<version>.txt`` records that of a new release.
Where releases share a version, the later one is named ``<version>+<commit>.txt``.
"""

import inspect
import pkgutil
from importlib import import_module

import zvframework as zv

NAMESPACES = ("", ".datasets", ".diagnostics", ".gibbs", ".models", ".plots", ".testing")
# Classes that no list exports, but whose objects the hooks receive or return.
BEHIND_THE_HOOKS = {
    "block": ["Chart"],
    "fitting.groups": ["Batches", "Groups"],
    "fitting.rule": ["Fit"],
    "kernel": ["ProposalKernel"],
    "operators.base": ["Controls"],
    "samplers.state": ["Run", "Trace"],
    "trials.base": ["Plane"],
}


def parameters(function):
    """Return the public parameters, each as name, kind and default; None if there are none."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [p for p in found if not p.name.startswith("_")]


def written(parameter):
    """Write a parameter as ``name``, ``*args`` or ``name=default``; ``~`` marks keyword-only."""
    marks = {
        parameter.VAR_POSITIONAL: "*",
        parameter.VAR_KEYWORD: "**",
        parameter.KEYWORD_ONLY: "~",
    }
    simple = isinstance(parameter.default, bool | int | float | str | None)
    default = f"={parameter.default!r}" if simple else "=?"
    given = parameter.default is not parameter.empty
    return marks.get(parameter.kind, "") + parameter.name + default * given


def line(path, value):
    found = parameters(value) if callable(value) else None
    return path if found is None else f"{path}({', '.join(map(written, found))})"


def describe():
    """Yield a line for each public name, where it is exported and defined, and for each member.

    A module that neither exports nor defines a public name is internal, and is left out.
    """
    homes = {f"zvframework{space}": None for space in NAMESPACES}
    homes |= {f"zvframework.{module}": names for module, names in BEHIND_THE_HOOKS.items()}
    for folder in pkgutil.iter_modules(zv.__path__, "zvframework."):
        if folder.ispkg and folder.name not in homes:
            exported = getattr(import_module(folder.name), "__all__", [])
            yield from (f"{folder.name}:{name}" for name in exported if name in zv.__all__)
            if others := [name for name in exported if name not in zv.__all__]:
                homes[folder.name] = others
    for home, names in homes.items():
        module = import_module(home)
        for name in names or module.__all__:
            value = getattr(module, name)
            yield line(f"{home}:{name}", value)
            if getattr(value, "__module__", home) != home and "._" not in value.__module__:
                yield f"{value.__module__}:{name}"
            if inspect.isabstract(value):
                yield f"{home}:{name} requires {' '.join(sorted(value.__abstractmethods__))}"
            if inspect.isclass(value) and not issubclass(value, BaseException):
                members = (member for member in dir(value) if not member.startswith("_"))
                yield from (line(f"{home}:{name}.{m}", getattr(value, m)) for m in members)


if __name__ == "__main__":
    print("\n".join(dict.fromkeys(describe())))
