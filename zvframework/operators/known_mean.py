"""The classical control variate."""

from __future__ import annotations

from typing import Any

import numpy as np
from attrs import field, frozen

from zvframework._utils.arrays import EPS, Array, as_float
from zvframework._utils.shortcuts import defers_to_overrides
from zvframework.draws.block import Block
from zvframework.errors import InputError, listed
from zvframework.operators.base import Operator, checked_family
from zvframework.trials.base import TrialFunction


def _as_means(values: Any) -> Array:
    means = np.array(as_float(values, "means"))
    if means.ndim > 1 or not np.isfinite(means).all():
        raise InputError(
            f"means must be a finite number, or a flat list of them with one for each trial "
            f"function, but is {values!r}."
        )
    return means


@defers_to_overrides
@frozen(eq=False, repr=False)
class KnownMean(Operator):
    """The control g − E[g], for trial functions whose means are known. It needs no gradient.

    To combine unbiased estimators T₀, T₁, … of one quantity, take f = T₀ and the functions
    Tⱼ − T₀, whose means are 0. The coefficients are then the best weights of T₁, T₂, ….

    This is the classical control variate (Hammersley and Handscomb 1964).

    Parameters
    ----------
    means : float or array, shape (k,)
        E[g] for each trial function as written, on the original scale of the draws. A single
        number stands for them all.
    """

    means: Array = field(converter=_as_means)

    def adapt(self, trial: TrialFunction, sample: Block) -> tuple[KnownMean, TrialFunction]:
        trial = checked_family(trial.as_written(sample), sample)
        count = self.count(trial, sample)
        if self.means.shape not in ((), (count,)):
            labels = trial.labels(sample.names)
            raise InputError(
                f"KnownMean has {len(self.means)} means, but {trial} has {count} functions"
                + (f" ({listed(labels)})" if labels else "")
                + ". Give one mean for each, in their order."
            )
        return self, trial

    def apply(self, trial: TrialFunction, block: Block) -> Array:
        return trial.value(block.x) - self.means

    def count(self, trial: TrialFunction, sample: Block) -> int:
        return trial.count(sample.draws.dim) or int(trial.value(sample.x[:2]).shape[1])

    def accuracy(self, trial: TrialFunction, sample: Block) -> float:
        # Subtracting a mean that is large beside the spread cancels digits.
        with np.errstate(all="ignore"):
            size = np.abs(self.apply(trial, sample.at(sample.index[::16]))).mean(axis=0)
            lost = np.where(size > 0, np.abs(self.means) / size, 0.0)
        return EPS * (1 + float(lost.max(initial=0.0)))

    def __repr__(self) -> str:
        return f"KnownMean({listed(f'{mean:.6g}' for mean in self.means.flat)})"
