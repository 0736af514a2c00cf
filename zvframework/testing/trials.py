"""Checking a trial family."""

from __future__ import annotations

import numpy as np

from zvframework._utils.arrays import Array, Function, Seed
from zvframework._utils.derivatives import differenced_hessian, differentiate
from zvframework._utils.options import overrides
from zvframework.draws.block import Block
from zvframework.draws.draws import Draws
from zvframework.errors import InputError
from zvframework.targets.checks import require_batched
from zvframework.testing.comparisons import (
    POINTS,
    ContractError,
    as_contract,
    called,
    compare,
)
from zvframework.testing.skewed import skewed_draws
from zvframework.trials.base import TrialFunction
from zvframework.trials.kinks import find_break


def check_trial(
    trial: TrialFunction, draws: Draws | None = None, *, order: int = 2, rng: Seed = 0
) -> None:
    """Check a family's shapes and smoothness, and its derivatives against finite differences.

    Parameters
    ----------
    trial : TrialFunction
    draws : Draws, optional
        The family is first adapted to them. By default they are from a skewed target in two
        dimensions.
    order : {2, 1, 0}
        How often the operator will differentiate the family. With 1, as for `SteinField`, it may
        have kinks. With 0, as for `ReversibleKernel` or `KnownMean`, it may have jumps.
    rng : int or numpy.random.Generator
    """
    if order not in (0, 1, 2):
        raise InputError(f"order must be 0, 1 or 2, but is {order!r}.")
    generator = np.random.default_rng(rng)
    draws = skewed_draws(generator) if draws is None else draws
    with as_contract():
        sample = Block.subsample(draws)
        trial, x = trial.adapt(sample), Block.subsample(draws, 4 * POINTS).x
        shape = np.shape(trial.value(x))
        if len(shape) != 2:
            raise ContractError(f"value has shape {shape}, but must be (n, k).")
        require_batched(trial.value, x, shape[1:], "value")
        _check_descriptions(trial, sample, shape[1])
        found = find_break(trial.value, sample.x, kinks=order > 1) if order else None
        if found is not None:
            serves = "zv.ReversibleKernel() or zv.KnownMean" if found.is_jump else "zv.SteinField()"
            raise ContractError(
                f"{found.describe(trial, sample.names)}, which makes the controls of "
                f"{'any gradient operator' if found.is_jump else 'zv.Schrodinger()'} invalid. "
                f"Smooth it; or use {serves}, and check it with order={int(not found.is_jump)}."
            )
        if order:
            _check_derivatives(trial, x, order, generator)


def _check_descriptions(trial: TrialFunction, sample: Block, k: int) -> None:
    """Check the hooks that describe the k functions, and the change of basis."""
    dim, count = sample.draws.dim, trial.count(sample.draws.dim)
    if count not in (None, k):
        raise ContractError(f"count gives {count}, but value has {k} columns.")
    described = {
        "labels": trial.labels(sample.names),
        "function_degrees": trial.function_degrees(dim),
        "function_coordinates": trial.function_coordinates(dim),
        "raw_coefficients": trial.raw_coefficients(np.ones((k, 1))),
    }
    for hook, entries in described.items():
        if entries is not None and len(entries) != k:
            raise ContractError(f"{hook} gives {len(entries)} entries for {k} functions.")


def _check_derivatives(
    trial: TrialFunction, x: Array, order: int, rng: np.random.Generator
) -> None:
    spread = x.std(axis=0).clip(1e-300)
    slopes, drift = differentiate(trial.value, x), rng.standard_normal(x.shape) / spread
    compare("gradient", called(trial.gradient, x), slopes, np.abs(slopes).max() * 1e-3)
    fields = np.shape(trial.divergence(x, drift))
    if trial.field_count(x.shape[1]) not in (None, fields[-1]) or fields[:-1] != (len(x),):
        raise ContractError(f"divergence has shape {fields}, but must be (n, field_count).")
    if overrides(trial, TrialFunction, "divergence"):
        _check_fields(trial, x, drift)
    if order < 2:
        return
    bends = differentiate(trial.value, x, 2)
    size = np.abs(slopes / spread).max() + np.abs(bends).max()
    compare("laplacian", called(trial.laplacian, x), bends.sum(axis=2), size)
    if trial.has_hessian:
        compare("hessian", called(trial.hessian, x), differenced_hessian(trial.value, x), size)
    for metric in (None, 1 + rng.random(x.shape)):
        second = bends if metric is None else bends * metric[:, None]
        expected = (second + slopes * drift[:, None]).sum(axis=2)
        compare("diffusion", trial.diffusion(x, drift, metric), expected, size)


def _check_fields(trial: TrialFunction, x: Array, score: Array) -> None:
    """Check that `divergence` is ∇·v + v·s for some fields v, which its slope in s reveals."""

    def component(j: int) -> Function:
        push = np.eye(x.shape[1])[j] / x[:, j].std().clip(1e-300)
        return lambda y: (trial.divergence(y, 0 * y + push) - trial.divergence(y, 0 * y)) / push[j]

    axes = range(x.shape[1])
    terms = [differentiate(component(j), x, 1, np.eye(len(axes))[[j]])[..., 0] for j in axes]
    terms += [component(j)(x) * score[:, [j]] for j in axes]
    compare("divergence", trial.divergence(x, score), np.sum(terms, axis=0), np.abs(terms).max())
