"""The rule that minimises an estimate of the asymptotic variance, for any chain."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from attrs import field, frozen

from zvframework._utils.arrays import Array, as_count
from zvframework._utils.options import with_state
from zvframework.draws.block import Block
from zvframework.operators.base import Controls
from zvframework.rules.base import Rule
from zvframework.rules.instrumental import InstrumentalRule
from zvframework.rules.least_squares import LeastSquares

_WINDOWS_PER_CONTROL = 10  # each window is about one independent observation for the fit
_LONGEST_DEFAULT = 256  # since each block works out the controls again for a window on both sides


def _as_window(window: int | None) -> int | None:
    return None if window is None else as_count(window, "window")


@frozen
class Spectral(InstrumentalRule):
    """W is u smoothed by a Bartlett lag window, within each chain (Belomestny et al. 2020).

    This minimises the lag-window estimate of the asymptotic variance of f + uᵀθ. It assumes
    nothing about the chain or the operator.

    Parameters
    ----------
    window : int, optional
        The lag at which the window reaches zero; 1 is least squares. A window much shorter than
        the autocorrelation time gains little, and a long one makes θ noisy. For n draws and k
        controls the default is the least of √n, n/10k and 256; for independent draws it is 1.
    """

    window: int | None = field(default=None, converter=_as_window)
    definite: ClassVar[bool] = True

    def adapt(self, controls: Controls) -> Rule:
        draws, window = controls.sample.draws, self.window
        if window is None:
            affordable = draws.size / (_WINDOWS_PER_CONTROL * max(controls.size, 1))
            longest = min(draws.size**0.5, affordable, _LONGEST_DEFAULT)
            window = round(longest) if draws.design.serial else 1
        # A window of 1 is least squares, which has a faster path, unless a subclass differs.
        plain = window <= 1 and type(self) is Spectral
        return LeastSquares() if plain else with_state(self, window=max(window, 1))

    def instruments(self, controls: Controls, block: Block, u: Array) -> Array:
        rows, length, b = block.index, block.draws.length, self.window or 1
        first = rows - rows % length
        start = max(first.min(), rows.min() - b + 1)
        stop = min(first.max() + length, rows.max() + b)
        # Around the block's own controls go those of the other rows that the window reaches.
        wide, others = np.zeros((u.shape[1], stop - start + 1)), np.ones(stop - start, dtype=bool)
        wide[:, 1 + rows - start], others[rows - start] = u.T, False
        if others.any():
            margins = block.at(start + np.flatnonzero(others))
            wide[:, 1 + margins.index - start] = controls.evaluate(margins).T
        if block.draws.weights is not None:
            wide[:, 1:] *= block.at(slice(start, stop)).weights
        # A triangular window is a second difference of the twice-accumulated series. Beyond
        # the ends of a chain that series goes on in a straight line.
        once = wide.cumsum(axis=1)
        twice = once.cumsum(axis=1) - once

        def extended(at: Array) -> Array:
            inside = np.clip(at, np.maximum(first, start), np.minimum(first + length, stop))
            return np.asarray(
                twice.take(inside - start, 1) + (at - inside) * once.take(inside - start, 1)
            )

        middle = rows + 1
        return np.asarray(
            ((extended(middle + b) - 2 * extended(middle) + extended(middle - b)) / b).T
        )
