"""Estimates and their errors, by the delete-one-group jackknife with refitted coefficients."""

from __future__ import annotations

import numpy as np
from attrs import astuple, frozen

from zvframework._utils.arrays import EPS, Array, Function
from zvframework._utils.blocks import bands
from zvframework._utils.rounding import rounding_error
from zvframework.rules.base import Fit
from zvframework.rules.groups import Groups, jackknife_error


@frozen(eq=False)
class Jackknife:
    """m estimates, and how far each moves when a group is left out.

    Attributes
    ----------
    mean, se : array, shape (m,)
    deviations : array, shape (groups, m)
        The estimates without each group, less their average. The bias correction that the
        jackknife offers is not made: it increases the error.
    """

    mean: Array
    se: Array
    deviations: Array

    @classmethod
    def of(cls, mean: Array, replicates: Array, floor: Array | float = 0.0) -> Jackknife:
        """Take the error from the estimates without each group, and no less than `floor`."""
        se = np.maximum(jackknife_error(replicates), floor)
        return cls(mean, se, replicates - replicates.mean(axis=0))

    def with_se(self, se: Array) -> Jackknife:
        """Return the same estimates with other errors and unchanged correlations."""
        stretch = np.divide(se, self.se, out=np.ones(len(se)), where=self.se > 0)
        return Jackknife(self.mean, se, self.deviations * stretch)

    def take(self, rows: Array | list[int]) -> Jackknife:
        """Return some of the estimates."""
        return Jackknife(self.mean[rows], self.se[rows], self.deviations[:, rows])

    def replaced(self, where: Array, other: Jackknife) -> Jackknife:
        """Return the estimates with some of them taken from `other`."""
        pairs = zip(astuple(other, recurse=False), astuple(self, recurse=False), strict=True)
        return Jackknife(*(np.where(where, theirs, ours) for theirs, ours in pairs))

    def transform(self, function: Function) -> Jackknife:
        """Return the estimates of function(E[f]), for a smooth map from shape (m,) to (r,)."""

        def apply(means: Array) -> Array:
            return np.asarray(function(means), dtype=float).ravel()

        mean = apply(self.mean.copy())
        replicates = np.array([apply(self.mean + row) for row in self.deviations])
        # Errors that stand at their floor carry over one by one.
        floor = 2 * EPS * np.abs(mean)
        for j in np.flatnonzero(self.floored):
            floor = np.hypot(
                floor, apply(self.mean + self.se * (np.arange(len(self.se)) == j)) - mean
            )
        return Jackknife.of(mean, replicates, floor)

    @property
    def floored(self) -> Array:
        """Where the error is more than the deviations account for, shape (m,)."""
        return self.se > 1.01 * jackknife_error(self.deviations)

    @property
    def covariance(self) -> Array:
        """The covariance between the estimates, shape (m, m)."""
        covariance = (1 - 1 / len(self.deviations)) * self.deviations.T @ self.deviations
        np.fill_diagonal(covariance, self.se**2)
        return covariance


def plain_estimate(groups: Groups) -> Jackknife:
    """Return the plain mean, with the error that it would have without variance reduction."""
    total, unit, draws = groups.total, groups.f_unit, groups.sample.draws
    mean = groups.f_centre + unit * total.mean_f
    floor = np.maximum(2 * EPS * np.abs(mean), groups.quantities.least_error)
    plain = Jackknife.of(mean, unit * groups.batches.means_without()[1], floor)
    if draws.design.serial or (draws.log_weights is not None and not draws.design.coupled):
        return plain
    independent = unit * np.sqrt(total.var_f / (groups.size - 1))
    return plain.with_se(np.maximum(independent, floor))


def controlled_estimate(groups: Groups, fit: Fit, refitted: Array | None = None) -> Jackknife:
    """Return the mean of f + uᵀθ.

    `refitted`, shape (groups, m), is ūᵀθ without each group, for a caller who already has it.
    """
    total, unit = groups.total, groups.f_unit
    if not total.k and not groups.sample.draws.design.coupled:
        return plain_estimate(groups)
    mean_u, mean_f = groups.batches.means_without()
    if refitted is None:
        refitted = fit.refitted(mean_u[:, None])[:, 0]
    mean = groups.f_centre + unit * (total.mean_f + total.mean_u @ fit.coefficients)
    floor = np.maximum(2 * EPS * np.abs(mean), unit * _resolution(groups, fit.coefficients))
    floor = np.maximum(floor, groups.quantities.least_error)
    if groups.sample.draws.design.coupled:
        floor = np.maximum(floor, unit * _coupled_resolution(groups))
    estimate = Jackknife.of(mean, unit * (mean_f + refitted), floor)
    if not fit.biased:
        return estimate
    return estimate.with_se(np.hypot(estimate.se, jackknife_bias(groups, fit, refitted)))


def jackknife_bias(groups: Groups, fit: Fit, refitted: Array) -> Array:
    """Return (G − 1) × (the average estimate without a group − the estimate), shape (m,)."""
    total, replicates = groups.total, groups.batches.means_without()[1] + refitted
    change = replicates.mean(axis=0) - total.mean_f - total.mean_u @ fit.coefficients
    return np.asarray((len(groups) - 1) * groups.f_unit * change)


def fixed_error(groups: Groups, fit: Fit) -> Array:
    """Return the jackknife error with θ held fixed, shape (m,), which ignores the fitting."""
    mean_u, mean_f = groups.batches.means_without()
    return groups.f_unit * jackknife_error(mean_f + mean_u @ fit.coefficients)


def _coupled_resolution(groups: Groups) -> Array:
    """Return the least error of coupled draws, whose groups can agree by chance or by design."""
    total, sample = groups.total, groups.sample
    floor = 4 * EPS * np.sqrt(total.var_f)  # pairs cancel a linear f, but not its rounding
    if sample.draws.design.replicates is None:
        return floor
    # A step of f falls within one stratum, and every replicate may land on the same side of it.
    # By the rule of three, the mean can then be off by the step of three draws.
    gaps = np.diff(np.sort(groups.f(sample), axis=0), axis=0)
    stepped = gaps.any(axis=0) & ((gaps > 0).mean(axis=0) < 0.5)
    step = np.where(stepped, np.where(gaps > 0, gaps, np.inf).min(axis=0), 0.0)
    weight = 1.0 if sample.weights is None else sample.weights.min()
    return np.maximum(floor, 1.5 * step * weight / total.weight)


def _resolution(groups: Groups, theta: Array) -> Array:
    """Return the least error that the accuracy of the inputs allows, in the unit of f."""
    total, controls, sample = groups.total, groups.controls, groups.sample
    accuracy = 4 * EPS + controls.operator.accuracy(controls.trial, sample)
    sizes = accuracy * np.sqrt(total.u_squares / total.weight)
    floor = np.sum([sizes[band] @ np.abs(theta[band]) for band in bands(total.k)], axis=0)
    if sample.draws.run is not None or not controls.operator.charts(controls.trial):
        return np.asarray(floor)
    # Rounding errors average out, but their variance biases any function that is not linear.
    few = sample.at(sample.index[:: max(1, len(sample) // 64)])
    errors = rounding_error(np.hstack([few.x, groups.quantities.evaluate(few)]))
    if not errors.any():
        return np.asarray(floor)
    of_x, of_f = np.split(errors, [sample.draws.dim])
    spread = few.x.std(axis=0)
    typical = np.median(of_x / np.where(spread > 0, spread, np.inf))
    root_n = np.sqrt(groups.size)
    derived = np.sqrt(total.var_f) * typical * (1 / root_n + typical)
    return np.asarray(np.maximum(floor, np.where(of_f > 0, of_f / groups.f_unit / root_n, derived)))
