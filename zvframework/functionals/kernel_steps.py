"""The control Pg − g of a step function g, for a sampler that knows Pg exactly."""

from __future__ import annotations

import numpy as np
from attrs import evolve, frozen

from zvframework._utils.arrays import Array
from zvframework.draws.block import Block
from zvframework.draws.quantities import Derived, Quantities
from zvframework.functionals.integrands import integrand_of
from zvframework.functionals.steps import Steps


def with_step_increments(sample: Block) -> Quantities | None:
    """Return the steps that a `sample` averages, each plus a multiple of its own increment.

    For a Gibbs sampler, that replaces the step of a coordinate by its conditional probability.
    None says that no quantity is a coordinate whose steps the kernel knows.
    """
    averaged: Quantities = sample.quantities
    source, kernel = integrand_of(averaged), sample.draws.kernel
    if kernel is None or sample.draws.weights is not None or type(source.functional) is not Steps:
        return None
    y, points = source.quantities.evaluate(sample), source.functional.points
    coordinates = {}
    for j, k in np.argwhere(y[0, :, None] == sample.x[0]):
        known = kernel.step_increment(sample.at(slice(0, 1)), k, points[:, j]) is not None
        if known and np.array_equal(y[:, j], sample.x[:, k]):
            coordinates[j] = k
    if not coordinates:
        return None
    own = _WithIncrements(averaged, points, coordinates, np.ones(points.size))
    steps, increments = sample.f - sample.f.mean(axis=0), own.increments(sample)
    slopes = np.sum(steps * increments, axis=0) / np.sum(increments**2, axis=0).clip(min=1e-100)
    return evolve(averaged, sources=(evolve(own, coefficients=-slopes),))


@frozen(eq=False)
class _WithIncrements(Derived):
    """Steps at `thresholds`, (k, m), of quantities of which some are `coordinates`."""

    thresholds: Array
    coordinates: dict[int, int]
    coefficients: Array

    def increments(self, block: Block) -> Array:
        kernel, found = block.draws.kernel, np.zeros((len(block), *self.thresholds.shape))
        assert kernel is not None
        for j, coordinate in self.coordinates.items():
            found[:, :, j] = kernel.step_increment(block, coordinate, self.thresholds[:, j])
        return found.reshape(len(block), -1)

    def evaluate(self, block: Block) -> Array:
        return np.asarray(
            self.quantities.evaluate(block) + self.coefficients * self.increments(block)
        )
