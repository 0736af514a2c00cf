"""What the checks share: comparing values, and reporting a fault."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy import special

from zvframework._utils.arrays import Array, Function
from zvframework.errors import InputError, ZVError
from zvframework.estimators.result import Result

_FALSE_ALARM = 1e-6  # the chance that a statistical check fails a correct part
POINTS = 5  # at which a target is compared with finite differences
TOLERANCE = 1e-5  # of such a comparison; the differences are good to about 1e-9


class ContractError(ZVError, AssertionError):
    """A part does not keep the contract of its base class."""


def require_zero(
    result: Result, what: str, size: Array | float, reference: Result | None = None
) -> None:
    """Check that estimates are zero, or those of a `reference`, within their errors."""
    mean, se, freedom = result.mean, result.se, result.degrees_of_freedom
    if reference is not None:
        mean, se = mean - reference.mean, np.hypot(se, reference.se)
    limit = -special.stdtrit(freedom, _FALSE_ALARM / (2 * len(mean)))
    if (off := np.abs(mean) > limit * se + 1e-8 * size).any():
        j = np.argmax(off)
        raise ContractError(
            f"{what} {result.names[j]} is off by {mean[j]:.3g} ± {se[j]:.2g} on average."
        )


def called(method: Function, x: Array) -> Array:
    """Call a derivative on a batch. Comparing it with finite differences shows any other fault."""
    try:
        return method(x)
    except (IndexError, TypeError, ValueError) as error:
        raise ContractError(
            f"A derivative failed on a batch of shape {x.shape}: {error}"
        ) from error


def compare(what: str, given: Array, expected: Array, size: Array | float = 0.0) -> None:
    """Check that two arrays agree, relative to each column's values or to `size`."""
    if np.shape(given) != expected.shape:
        raise ContractError(f"{what} has shape {np.shape(given)}, but {expected.shape} is needed.")
    tolerance = TOLERANCE * np.maximum(np.abs(expected).max(axis=0), size) + 1e-300
    if (wrong := ~(np.abs(given - expected) <= tolerance)).any():
        at = tuple(np.argwhere(wrong)[0].tolist())
        raise ContractError(
            f"{what} gives {given[at]:.8g} at {at}, but {expected[at]:.8g} is right."
        )


@contextmanager
def as_contract() -> Iterator[None]:
    """Report a part's refusal of good input as a fault of the part."""
    try:
        yield
    except InputError as error:
        raise ContractError(str(error)) from error
