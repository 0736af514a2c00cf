"""The estimators of a comparison: their labels, how each is called, and what it answers."""

from __future__ import annotations

import inspect
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array, as_float
from zvframework._utils.names import Catalogue, is_names
from zvframework.errors import InputError, listed
from zvframework.estimators.marginal_likelihood import Evidence
from zvframework.estimators.result import Result
from zvframework.research.measures import LEVEL

STATISTICS = ("estimates", "se", "lower", "upper", "plain")
"""The rows of `Answer.values`."""


@frozen(eq=False)
class Answer:
    """What is kept of one estimate, without the draws that a `Result` holds on to.

    Attributes
    ----------
    values : array, shape (5, m)
        The `STATISTICS`. Those that the estimator does not give are NaN.
    catalogue : Catalogue
        The names of the quantities.
    named : bool
        Whether the names are the estimator's own.
    flags : tuple of str
    """

    values: Array
    catalogue: Catalogue
    named: bool
    flags: tuple[str, ...] = ()

    @classmethod
    def of(cls, given: Any) -> Answer:
        """Read a `Result`, an `Evidence` or bare estimates."""
        rows: list[Any]
        if isinstance(given, Result):
            rows = [given.mean, given.se, *given.interval(LEVEL), given.plain_mean]
            catalogue = Catalogue(given.shapes, given.axes, given.names, given.labels)
            return cls(np.array(rows), catalogue, True, given.flags)
        if isinstance(given, Evidence):
            rows = [given.log_evidence, given.se, *given.interval(LEVEL), given.plain_log_evidence]
            catalogue = Catalogue.of({"log evidence": ()}, {})
            return cls(np.array(rows)[:, None], catalogue, True, given.flags)
        if not (isinstance(given, int | float | list | tuple) or hasattr(given, "__array__")):
            raise InputError(
                "An estimator must return a zv.Result, a zv.Evidence or an array of estimates, but "
                f"returned {type(given).__name__}."
            )
        estimates = as_float(given, "What an estimator returns")
        values = np.full((len(STATISTICS), estimates.size), np.nan)
        values[0] = estimates.ravel()
        return cls(values, Catalogue.of({"f": estimates.shape}, {}), False)

    def require_like(self, other: Answer) -> None:
        """Refuse an answer that is about other quantities, or about the same in another order."""
        own, theirs = self.catalogue.names, other.catalogue.names
        shuffled = self.named and other.named and own != theirs and set(own) & set(theirs)
        if len(own) != len(theirs) or shuffled:
            raise InputError(
                f"One answer is for {listed(own)}, and another for {listed(theirs)}. Every "
                "estimator must estimate the same quantities, in the same order, on every run."
            )


def labelled_calls(estimators: Any, f: Any) -> dict[str, Callable[[Any], Any]]:
    """Return each estimator, by its label, as a function of one run's draws."""
    parts = f.values() if isinstance(f, Mapping) else [] if f is None or is_names(f) else [f]
    if not all(callable(part) or is_names(part) for part in parts):
        raise InputError(
            "f holds values, which can belong to only one run. Pass a function of the points, or "
            "let sample return zv.Draws(x, quantities=...) and pass their names."
        )
    if isinstance(estimators, Mapping):
        labels, methods = list(map(str, estimators)), list(estimators.values())
    else:
        several = isinstance(estimators, Iterable) and not isinstance(estimators, str)
        methods = list(estimators) if several else [estimators]
        labels = list(map(_label, methods))
    if not methods:
        raise InputError(
            "There is nothing to compare. Pass a list such as [zv.average, zv.estimate]."
        )
    pairs = zip(_distinct(labels), methods, strict=True)
    return {label: _call(label, method, f) for label, method in pairs}


def _label(method: Any) -> str:
    if isinstance(method, partial):
        options = ", ".join(f"{name}={value!r}" for name, value in method.keywords.items())
        return f"{_label(method.func)}({options})"
    owner = getattr(method, "__self__", method)
    return str(getattr(owner, "label", getattr(method, "__name__", type(method).__name__)))


def _distinct(labels: list[str]) -> list[str]:
    """Add its position to each label that occurs more than once."""
    if max((counts := Counter(labels)).values()) == 1:
        return labels
    return _distinct([f"{a} #{i}" if counts[a] > 1 else a for i, a in enumerate(labels, 1)])


def _call(label: str, method: Any, f: Any) -> Callable[[Any], Any]:
    """Give `f` to an estimator in the way that its signature asks for."""
    function: Callable[..., Any] = getattr(method, "estimate", method)
    if isinstance(method, type) or not callable(function):
        raise InputError(
            f"{method!r} is not an estimator. Pass one such as zv.Estimator(zv.Schrodinger(), "
            "zv.Polynomial(2)), zv.estimate or zv.average, or any function of (draws, f)."
        )
    if f is None and _accepts(function, None):
        return function
    if _accepts(function, None, f=f):
        return partial(function, f=f)
    if _accepts(function, None, f):
        return partial(_with_second, function, f)
    raise InputError(
        f"{label} cannot be called with the draws and f alone. Wrap it as lambda draws, f: ..., or "
        "fix its other arguments with functools.partial."
    )


def _accepts(function: Callable[..., Any], *arguments: Any, **options: Any) -> bool:
    try:
        inspect.signature(function).bind(*arguments, **options)
    except TypeError:
        return False
    except ValueError:  # compiled code shows no signature, and seldom takes keywords
        return not options
    return True


def _with_second(function: Callable[[Any, Any], Any], f: Any, draws: Any) -> Any:
    return function(draws, f)
