"""Least squares on the controls of each quantity's own coordinates."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from attrs import field, frozen

from zvframework._utils.arrays import Array, as_positions
from zvframework._utils.blocks import bands
from zvframework._utils.shortcuts import defers_to_overrides
from zvframework.errors import InputError
from zvframework.operators.base import Controls
from zvframework.rules.base import Fit, Rule
from zvframework.rules.cross_validation import GroupRule, training_sets
from zvframework.rules.factor import TOLERANCE
from zvframework.rules.groups import Groups
from zvframework.rules.moments import Moments

_SCREENING_WORK = 2 * 10**9  # multiplications, a tenth of a second


def _as_sets(coordinates: Any) -> tuple[tuple[int, ...], ...] | None:
    if coordinates is None:
        return None
    entries = coordinates if isinstance(coordinates, Iterable) else [coordinates]
    return tuple(tuple(sorted(set(as_positions(entry)))) for entry in entries)


@defers_to_overrides
@frozen(repr=False)
class OwnCoordinates(GroupRule):
    """Fits each quantity by least squares on the powers of its own coordinates alone.

    A quantity then has a few coefficients in any dimension. Use it with `Schrodinger` and
    ``Polynomial(degree, cross_terms=False)``.

    Parameters
    ----------
    coordinates : sequence, optional
        For each scalar quantity, a coordinate or a list of them, counted from 0. By default a
        quantity gets the one coordinate whose controls explain most of its variance.
    """

    coordinates: tuple[tuple[int, ...], ...] | None = field(default=None, converter=_as_sets)

    def adapt(self, controls: Controls) -> Rule:
        _columns(controls)
        dim = controls.sample.draws.dim
        if (last := max((j for own in self.coordinates or () for j in own), default=0)) >= dim:
            raise InputError(
                f"OwnCoordinates names coordinate {last}, but there are only {dim}, counted from 0."
            )
        return self

    def fit(self, groups: Groups) -> Fit:
        columns, m = _columns(groups.controls), len(groups.f_unit)
        if self.coordinates is None:
            blocks = _Blocks.of(groups, _padded(list(columns.values())))
            return blocks.fit(blocks.screened() if groups.total.products.factors else blocks.best())
        if len(self.coordinates) != m:
            raise InputError(
                f"OwnCoordinates has {len(self.coordinates)} entries for {m} quantities. Give one "
                "coordinate, or one list of them, for each quantity."
            )
        lists = [[c for j in own for c in columns.get(j, ())] for own in self.coordinates]
        return _Blocks.of(groups, _padded(lists)).fit(np.tile(np.arange(m), (len(groups) + 1, 1)))


def _columns(controls: Controls) -> dict[int, list[int]]:
    """Return the controls that belong to each coordinate."""
    owners: list[int] = []
    for part in controls.parts:
        own = part.trial.function_coordinates(part.dim)
        if own is None or len(own) != part.size:
            raise InputError(
                "OwnCoordinates needs one control for each power of each coordinate, as from "
                f"Schrodinger() with Polynomial(3, cross_terms=False), not {part.operator} with "
                f"{part.trial}. For cross terms among a few coordinates, pass coordinates= to "
                "Polynomial."
            )
        owners += np.append(part.free, -1)[own].tolist()
    columns: dict[int, list[int]] = {}
    for column, j in enumerate(owners):
        columns.setdefault(j, []).append(column)
    shared = columns.pop(-1, [])
    return {j: shared + own for j, own in columns.items()}


def _padded(lists: Sequence[Sequence[int]]) -> Array:
    """Return lists of controls as the rows of one array, filled up with −1."""
    sets = np.full((len(lists), max(1, *map(len, lists))), -1)
    for row, own in zip(sets, lists, strict=True):
        row[: len(own)] = own
    return sets


@frozen(eq=False)
class _Blocks:
    """Small sets of controls, in F = G + 1 sets of draws: without each group, and all.

    Attributes
    ----------
    sets : array of int, shape (sets, size)
        The controls in each set, padded with −1.
    mean_u, mean_f, weight : array, shapes (F, sets, size), (F, m) and (F,)
    whitener : array, shape (F, sets, size, size)
        A matrix A for which AᵀA is the pseudo-inverse of the set's covariance.
    """

    groups: Groups
    sets: Array
    mean_u: Array
    mean_f: Array
    weight: Array
    whitener: Array

    @classmethod
    def of(cls, groups: Groups, sets: Array) -> _Blocks:
        grams = []
        for member in groups.members:
            square = member.square
            gram = np.zeros(()) if square is None else square[sets[:, :, None], sets[:, None]]
            grams.append(sum((own @ own.mT for own in (r[sets] for r in member.rows)), gram))
        weight = training_sets([np.array(member.weight) for member in groups.members])
        mean_u = training_sets([g.sums[sets] for g in groups.members]) / weight[:, None, None]
        mean_f = training_sets([g.f_sums for g in groups.members]) / weight[:, None]
        squares = training_sets(grams) / weight[:, None, None, None]
        diagonal = np.einsum("sii->si", squares[-1])
        scale = np.where((diagonal > 0) & (sets >= 0), diagonal, np.inf)[..., None] ** -0.5
        covariance = squares - mean_u[..., None] * mean_u[..., None, :]
        variances, axes = np.linalg.eigh(covariance * scale * scale.mT)
        roots = np.sqrt(np.where(variances > TOLERANCE, variances, np.inf))
        return cls(groups, sets, mean_u, mean_f, weight, (scale * axes).mT / roots[..., None])

    def best(self) -> Array:
        """Return the set that explains most of each quantity, shape (F, m)."""
        total, members = self.groups.total, self.groups.members

        def best_of(fit: int, cross: Array) -> Array:
            covariance = cross[self.sets] / self.weight[fit]
            covariance -= self.mean_u[fit, ..., None] * self.mean_f[fit]
            white = self.whitener[fit] @ covariance
            return np.asarray(np.einsum("sim,sim->sm", white, white).argmax(axis=0))

        without = [best_of(g, total.cross - member.cross) for g, member in enumerate(members)]
        return np.array([*without, best_of(-1, total.cross)])

    def screened(self) -> Array:
        """Like `best` for very many quantities: one choice for all fits, from as few as one group.

        The jackknife then misses the noise in the choice. Among d coordinates, choosing explains
        only about 2·log(d) draws' worth of variance by chance.
        """
        total, size = self.groups.total, self.groups.size
        affordable = len(self.groups) * _SCREENING_WORK // (size * total.k * len(total.f_sums))
        some = Moments.merge(self.groups.members[: max(1, affordable)])
        choice, most = np.zeros(len(some.f_sums), dtype=int), np.zeros(len(some.f_sums))
        for part in bands(len(self.sets)):
            sets = self.sets[part]
            cross = some.products.rows(sets.ravel()).matrix().reshape(*sets.shape, -1)
            cross -= some.sums[sets][..., None] * some.mean_f
            white = self.whitener[-1, part] @ cross
            shares = np.einsum("sim,sim->sm", white, white)
            choice = np.where(shares.max(axis=0) > most, part.start + shares.argmax(axis=0), choice)
            most = np.maximum(most, shares.max(axis=0))
        return np.tile(choice, (len(self.weight), 1))

    def fit(self, choice: Array) -> Fit:
        """Fit each quantity on the set that `choice`, shape (F, m), gives it."""
        total, columns = self.groups.total, self.sets[choice]
        fits, quantities = np.arange(len(choice))[:, None], np.arange(choice.shape[1])[:, None]
        members = self.groups.members
        if (choice == choice[-1]).all():
            cross = training_sets([member.products.at(columns[-1]) for member in members])
        else:
            cross = total.cross[columns, quantities]
            cross[:-1] -= [member.products.at(columns[g]) for g, member in enumerate(members)]
        covariance = cross / self.weight[:, None, None]
        covariance -= self.mean_u[fits, choice] * self.mean_f[..., None]
        whitener = self.whitener[fits, choice]
        own = -(whitener.mT @ (whitener @ covariance[..., None]))[..., 0]
        theta = np.zeros((total.k, len(quantities)))
        np.add.at(theta, (columns[-1], quantities), own[-1])

        def refitted(vectors: Array) -> Array:
            return np.stack([np.vecdot(v[:, columns[g]], own[g]) for g, v in enumerate(vectors)])

        return Fit(theta, refitted)
