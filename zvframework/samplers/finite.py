"""A Markov chain on finitely many states, given by its matrix."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from attrs import field, frozen

from zvframework._utils.arrays import Array, Seed, as_columns, as_count, as_float
from zvframework._utils.protocols import Family, Rows
from zvframework.draws.design import Design
from zvframework.draws.draws import Draws
from zvframework.draws.transition import Kernel
from zvframework.errors import InputError


@frozen(init=False, eq=False)
class TransitionMatrix(Kernel):
    """An explicit kernel. Pass it as ``Draws(x, kernel=...)``, or let it `simulate`.

    Parameters
    ----------
    matrix : array, shape (S, S)
        P. Row i holds the probabilities of moving from state i, and sums to 1.
    states : array, shape (S,) or (S, dim), optional
        The point that each row stands for; by default 0, …, S − 1.
    """

    matrix: Array = field(repr=False)
    states: Array = field(repr=False)

    discrete = True

    def __init__(self, matrix: Any, states: Any = None) -> None:
        from scipy.sparse.csgraph import connected_components

        given = as_float(matrix, "matrix")
        if given.ndim != 2 or given.shape[0] != given.shape[1] or not given.size:
            raise InputError(f"The transition matrix must be square, but has shape {given.shape}.")
        totals = given.sum(axis=1)
        faulty = ~(np.abs(totals - 1) < 1e-9) | (given < 0).any(axis=1)
        if faulty.any():
            row = faulty.argmax()
            raise InputError(
                f"Row {row} of the transition matrix sums to {totals[row]:.10g}, and its least "
                f"entry is {given[row].min():.3g}. Each row must hold probabilities that sum to 1; "
                "transpose the matrix if its columns do."
            )
        if connected_components(given > 0, connection="strong")[0] > 1:
            raise InputError(
                "Some states cannot be reached from others, so averages depend on the start. Keep "
                "only one class of states that all lead to each other."
            )
        points = as_float(np.arange(len(given)) if states is None else states, "states")
        points = points[:, None] if points.ndim == 1 else points
        if points.ndim != 2 or not len(given) == len(points) == len(np.unique(points, axis=0)):
            raise InputError(
                f"states must hold {len(given)} different points, one for each row of the matrix, "
                f"but has shape {points.shape} or repeats a point."
            )
        self.__attrs_init__(given / totals[:, None], points.copy())

    @cached_property
    def stationary(self) -> Array:
        """π, shape (S,), with a small relative error even where it is tiny."""
        # The elimination of Grassmann, Taksar and Heyman, which never subtracts.
        p, pi = self.matrix.copy(), np.ones(len(self.matrix))
        for n in range(len(p) - 1, 0, -1):
            p[:n, n] /= p[n, :n].sum()
            rows = np.flatnonzero(p[:n, n])
            p[rows, :n] += np.outer(p[rows, n], p[n, :n])
        for n in range(1, len(p)):
            pi[n] = pi[:n] @ p[:n, n]
            pi[: n + 1] /= max(pi[n], 1.0)
        return np.asarray(pi / pi.sum())

    @property
    def hamiltonian(self) -> Array:
        """H(x, y) = √(π(x)/π(y))·(P − I)(x, y). It has H√π = 0, and is symmetric if reversible."""
        root = np.sqrt(self.stationary)
        return root[:, None] * (self.matrix - np.eye(len(root))) / root

    @cached_property
    def reversible(self) -> bool:
        flow = self.stationary[:, None] * self.matrix
        return bool(np.allclose(flow, flow.T, rtol=1e-8, atol=1e-300))

    def exact(self, trial: Family) -> bool:
        return True

    def index(self, x: Array) -> Array:
        """Return the row of the matrix for each point.

        Parameters
        ----------
        x : array, shape (n, dim)

        Returns
        -------
        array of int, shape (n,)
        """
        try:
            return np.array([self._rows[tuple(point)] for point in x.tolist()], dtype=int)
        except KeyError as error:
            raise InputError(
                f"The point {error} is not among the states of the transition matrix. Pass "
                "states= with the point that each row stands for; they count from 0 by default."
            ) from None

    def poisson(self, f: Any) -> Array:
        """Solve Pg − g = E[f] − f for the g of mean zero: the ideal trial function.

        Parameters
        ----------
        f : callable or array
            A function of the states, or its values at them.

        Returns
        -------
        array, shape (S, m)
        """
        values = as_columns(f(self.states) if callable(f) else f, len(self.states), "f")
        pi = self.stationary
        return np.linalg.solve(np.eye(len(pi)) - self.matrix + pi, values - pi @ values)

    def simulate(self, draws: int = 1000, chains: int = 4, rng: Seed = None) -> Draws:
        """Return chains that start from the stationary distribution and carry this kernel.

        Parameters
        ----------
        draws, chains, rng
            As for `Sampler.sample`.

        Returns
        -------
        Draws
        """
        draws, chains = as_count(draws, "draws"), as_count(chains, "chains")
        generator, totals = np.random.default_rng(rng), self.matrix.cumsum(axis=1)
        totals /= totals[:, -1:]
        path = np.empty((draws, chains), dtype=int)
        path[0] = generator.choice(len(totals), chains, p=self.stationary)
        for t, u in enumerate(generator.random((draws - 1, chains, 1))):
            path[t + 1] = (totals[path[t]] <= u).sum(axis=1)
        return Draws(self.states[path.T], kernel=self, design=Design())

    def successors(self, block: Rows) -> Iterator[tuple[Array, Array]]:
        rows = self.index(block.x)
        for column, state in zip(self.matrix.T, self.states, strict=True):
            yield column[rows], np.broadcast_to(state, block.x.shape)

    def increment(self, trial: Family, block: Rows) -> Array:
        visited, back = np.unique(self.index(block.x), return_inverse=True)
        g = trial.value(self.states)
        g = np.subtract(g, g[visited[0]], dtype=float)  # so that a constant gives exactly zero
        return np.asarray((self.matrix[visited] @ g - g[visited])[back])

    @cached_property
    def _rows(self) -> dict[tuple[float, ...], int]:
        return {tuple(state): row for row, state in enumerate(self.states.tolist())}
