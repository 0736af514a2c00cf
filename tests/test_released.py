"""Every module path, name, argument and hook of a release still works."""

import subprocess
import sys
from functools import reduce
from importlib import import_module
from unittest import mock

import pytest

import zvframework as zv
from tests.helpers import DATA
from tests.released import parameters, written

# Defaults that have changed, mostly to leave the choice to the library. The old value can
# still be passed.
OPENED = {
    "zvframework:estimate": {"~max_controls=700": "~max_controls=None"},
    "zvframework:Block": {"raw=False": "raw=None", "whitened=False": "whitened=None"},
    "zvframework:Result.to_frame": {"~labels=False": "~labels=True"},  # as in every other table
}


def faults(entry):
    """Yield the ways in which today's code differs from one line of a release's interface."""
    entry, abstract, hooks = entry.partition(" requires ")
    path, called, arguments = entry.removesuffix(")").partition("(")
    module, _, names = path.partition(":")
    try:
        imported = import_module(module)
        assert reduce(getattr, module.split(".")[1:], zv) is imported
        value = reduce(getattr, filter(None, names.split(".")), imported)
    except (ImportError, AttributeError):
        yield f"{path} is gone"
        return
    if abstract:
        yield from (
            f"{path} now requires {h}" for h in value.__abstractmethods__ - {*hooks.split()}
        )
    if called:
        now = [written(parameter) for parameter in parameters(value)]
        old = [OPENED.get(path, {}).get(p, p) for p in arguments.split(", ") if p]
        yield from (f"{path}: {fault}" for fault in breaks(old, now))


def breaks(old, now):
    """Yield the reasons why a call that suited the `old` parameters may not suit those of `now`."""
    catches_rest = sum(parameter.startswith("*") for parameter in now) == 2
    for position, parameter in enumerate(old):
        if parameter.startswith("~"):
            places = [new.lstrip("~") for new in now]
        else:
            places = now[position : position + 1]
        wanted = parameter.lstrip("~")
        if not catches_rest and not any(wanted in (new, new.partition("=")[0]) for new in places):
            yield f"{parameter} has moved, gone or changed its default"
    for new in set(now) - set(old):
        if "=" not in new and not new.startswith("*"):
            yield f"{new} is now required"


@pytest.mark.parametrize("release", sorted((DATA / "released").iterdir()), ids=lambda p: p.stem)
def test_the_released_interface_holds(release):
    entries = release.read_text("utf-8").splitlines()
    assert len(entries) > 1000
    assert [fault for entry in entries for fault in faults(entry)] == []


@pytest.mark.parametrize(
    "entry",
    [
        "zvframework.nowhere",
        "zvframework:Polynomial.shrink",
        "zvframework:Polynomial(order)",
        "zvframework:Polynomial(degree, min_degree=1)",
        "zvframework:Polynomial(degree, ~min_degree=2)",
        "zvframework:Polynomial()",
        "zvframework:DiscreteTarget requires log_density",
    ],
)
def test_a_break_would_be_seen(entry):
    assert list(faults(entry))


def test_an_old_path_is_the_module_itself():
    with (
        mock.patch("zvframework.memory.memory_limit", return_value=1.0),
        pytest.raises(zv.InputError, match="memory"),
    ):
        zv.Independent().sample(zv.models.Gaussian(), 10**6)


@pytest.mark.parametrize(
    "script",
    [
        "assert zv.fitting.rule.Rule is zv.Rule; zv.fitting.accumulate, zv.samplers.state.Run",
        "zv.gibbs.kernel.GibbsKernel, zv.trials.frame, zv.interop.archive, zv.diagnostics.case",
        "from zvframework.gibbs.laws import Normal; assert Normal is zv.gibbs.Normal",
        "import zvframework.target as t; assert t.Target is zv.Target and zv.target is t",
        "from zvframework import *; assert callable(estimate) and callable(density) and models",
        "assert 'estimate' in dir(zv) and not hasattr(zv, 'estimat')",
        "zv.estimate; assert not {'zvframework.samplers', 'scipy.stats'} & set(sys.modules)",
    ],
)
def test_names_and_old_paths_load_on_first_use(script):
    code = f"import sys; import zvframework as zv; {script}"
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, cwd=DATA.parents[1]
    )
    assert not done.returncode, done.stderr
