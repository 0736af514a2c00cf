"""A small neural network, trained to minimise the variance, and cross-fitted to stay unbiased.

The network is a vector field v(x) = tanh(xW + b)·V, whose control is ∇·v + v·s. Training sees the
quantity in ``sample.f``. `zv.CrossFitted` trains one network for each fold of the draws, on the
other folds, so that no draw is corrected by a network that has seen it.
"""

import numpy as np
from attrs import evolve, frozen
from scipy import optimize

import zvframework as zv


@frozen(eq=False)
class Network(zv.TrialFunction):
    """The hidden units tanh(xW + b). `zv.SteinField` and the rule supply the last layer V."""

    units: int = 6
    weights: np.ndarray | None = None  # W, with b as its last row

    def value(self, x):
        return np.tanh(x @ self.weights[:-1] + self.weights[-1])

    def gradient(self, x):
        return (1 - self.value(x) ** 2)[:, :, None] * self.weights[:-1].T

    def adapt(self, sample):
        """Choose W and b to minimise the variance that is left by the best last layer."""
        shape = (sample.x.shape[1] + 1, self.units)

        def residuals(weights):
            network = evolve(self, weights=weights.reshape(shape))
            controls = network.divergence(sample.x, sample.gradient)
            design = np.column_stack([np.ones(len(controls)), controls])
            return (sample.f - design @ np.linalg.lstsq(design, sample.f)[0]).ravel()

        start = np.random.default_rng(0).normal(0, 0.5, shape).ravel()
        trained = optimize.least_squares(residuals, start, max_nfev=12).x
        return evolve(self, weights=trained.reshape(shape))


def soft_step(x):
    """A sharp logistic function of x₀ + x₁, whose mean is ½ by symmetry."""
    return 1 / (1 + np.exp(-4 * x.sum(axis=1)))


if __name__ == "__main__":
    draws = zv.Independent().sample(zv.models.Gaussian([0, 0], np.eye(2)), draws=500, rng=1)
    for family in (zv.Polynomial(3), zv.CrossFitted(Network())):
        print(zv.Estimator(zv.SteinField(), family).estimate(draws, soft_step))
