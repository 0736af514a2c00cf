"""Posteriors whose marginal distributions are known, by closed forms or by quadrature."""

from collections.abc import Callable, Iterator

import numpy as np
from attrs import frozen
from scipy import integrate, interpolate, optimize, stats

import zvframework as zv
from benchmarks import posteriors
from benchmarks.diagonal_hmc import DiagonalHMC
from benchmarks.posteriors import Written


@frozen
class Known:
    """A target, a sampler that suits it, and the law of each column of `f`.

    A law has the methods pdf, cdf, ppf and std, as those of scipy.stats do.
    """

    name: str
    target: zv.Target
    sampler: zv.Sampler
    f: Callable[[np.ndarray], np.ndarray]
    laws: tuple

    def quantiles(self, levels) -> np.ndarray:
        """Return the exact quantiles, laid out as `zv.quantile` lays them out."""
        return np.concatenate([law.ppf(levels) for law in self.laws])


@frozen
class NormalMixture:
    """A weighted mixture of normal laws."""

    weights: np.ndarray
    means: np.ndarray
    sds: np.ndarray

    def pdf(self, t):
        return stats.norm.pdf(np.asarray(t)[..., None], self.means, self.sds) @ self.weights

    def cdf(self, t):
        return stats.norm.cdf(np.asarray(t)[..., None], self.means, self.sds) @ self.weights

    def ppf(self, levels):
        reach = np.abs(self.means).max() + 10 * self.sds.max()
        return np.array(
            [optimize.brentq(lambda t, q=q: self.cdf(t) - q, -reach, reach) for q in levels]
        )

    def std(self):
        mean = self.weights @ self.means
        return np.sqrt(self.weights @ ((self.means - mean) ** 2 + self.sds**2))


@frozen
class Tabulated:
    """The law whose density is a spline through values on a fine grid."""

    spline: interpolate.CubicSpline

    @classmethod
    def of(cls, grid, density):
        return cls(interpolate.CubicSpline(grid, density / integrate.simpson(density, x=grid)))

    def support(self):
        return tuple(self.spline.x[[0, -1]])

    def pdf(self, t):
        return np.nan_to_num(self.spline(t, extrapolate=False))

    def cdf(self, t):
        return self.spline.antiderivative()(np.clip(t, *self.spline.x[[0, -1]]))

    def ppf(self, levels):
        area = self.spline.antiderivative()
        return np.array([area.solve(q, extrapolate=False)[0] for q in levels])

    def std(self):
        grid = self.spline.x
        first, second = (integrate.simpson(self.spline(grid) * grid**p, x=grid) for p in (1, 2))
        return np.sqrt(second - first**2)


@frozen
class InverseChi:
    """The law of σ, where squares/σ² is χ² with `freedom` degrees of freedom."""

    freedom: int
    squares: float

    def pdf(self, t):
        return 2 * t * self._variance.pdf(np.square(t)) * (t > 0)

    def cdf(self, t):
        return self._variance.cdf(np.square(t)) * (t > 0)

    def ppf(self, levels):
        return np.sqrt(self._variance.ppf(levels))

    def std(self):
        return np.sqrt(self._variance.mean() - self._variance.expect(np.sqrt) ** 2)

    @property
    def _variance(self):
        return stats.invgamma(self.freedom / 2, scale=self.squares / 2)


def gaussian() -> Known:
    """Five correlated normals: a coordinate, a contrast, and an exponential."""
    covariance = 0.8 ** np.abs(np.subtract.outer(np.arange(5), np.arange(5)))
    return Known(
        "Gaussian",
        zv.models.Gaussian(np.zeros(5), covariance),
        zv.MALA(),
        lambda x: np.column_stack([x[:, 0], x[:, 1] - x[:, 3], np.exp(x[:, 2] / 2)]),
        (stats.norm(), stats.norm(0, np.sqrt(2 - 2 * 0.8**2)), stats.lognorm(0.5)),
    )


def regression(cases: int) -> Known:
    """A regression with flat priors on three coefficients and log σ: a slope, a fitted value, σ."""
    rng = np.random.default_rng(1)
    X = np.column_stack([np.ones(cases), rng.normal(1, 1, (cases, 2))])
    fitted, (squares,), *_ = np.linalg.lstsq(X, X @ [1, 2, -1] + rng.standard_normal(cases))
    freedom, new = cases - 3, np.array([1.0, 2.0, 0.5])

    def both(x):
        offsets, precision = x[:, :3] - fitted, np.exp(-2 * x[:, 3])
        pull = offsets @ (X.T @ X)
        energy = precision * (squares + np.vecdot(offsets, pull))
        gradient = np.column_stack([-pull * precision[:, None], energy - cases])
        return -cases * x[:, 3] - energy / 2, gradient

    def student(c):
        return stats.t(
            freedom, c @ fitted, np.sqrt(squares / freedom * c @ np.linalg.solve(X.T @ X, c))
        )

    return Known(
        f"regression, {freedom} degrees of freedom",
        Written(4, both),
        zv.HMC(),
        lambda x: np.column_stack([x[:, 1], x[:, :3] @ new, np.exp(x[:, 3])]),
        (student(np.eye(3)[1]), student(new), InverseChi(freedom, squares)),
    )


def log_gamma(dim: int, sampler: zv.Sampler) -> Known:
    """Logs of Gamma(4) variables: a coordinate, its exponential, and a sum of two of those."""
    return Known(
        f"log-gamma, {dim} dimensions",
        posteriors.log_gamma(dim),
        sampler,
        lambda x: np.column_stack([x[:, 0], np.exp(x[:, 1]), np.exp(x[:, 1:3]).sum(axis=1)]),
        (stats.loggamma(4), stats.gamma(4), stats.gamma(8)),
    )


def mixture() -> Known:
    """0.7 N((−1, 0), I) + 0.3 N((2, 1), I): both coordinates."""
    found, shares = posteriors.mixture(), np.array([0.7, 0.3])
    laws = tuple(NormalMixture(shares, np.array(m), np.ones(2)) for m in ([-1, 2], [0, 1]))
    return Known("mixture", found.target, found.sampler, lambda x: x, laws)


def _group_laws(y: np.ndarray, sd: np.ndarray, largest: float) -> tuple:
    """Return the laws of μ, τ and θ₁ where y ~ N(θ, sd²), μ ~ N(0, 5²) and τ ~ half-normal(5)."""
    tau = np.linspace(0, largest, 2001)
    weights = 1 / (sd**2 + tau[:, None] ** 2)
    precision = weights.sum(axis=1) + 1 / 25
    mu = weights @ y / precision
    twice = (np.log(weights) - weights * y**2).sum(axis=1) + precision * mu**2 - np.log(precision)
    density = np.exp((twice - twice.max() - tau**2 / 25) / 2)
    mass = density * np.r_[1, np.tile([4, 2], 999), 4, 1]  # Simpson's rule
    pooled = sd[0] ** 2 * weights[:, 0]
    spread = np.sqrt(pooled * tau**2 + pooled**2 / precision)
    return (
        NormalMixture(mass / mass.sum(), mu, precision**-0.5),
        Tabulated.of(tau, density),
        NormalMixture(mass / mass.sum(), y[0] + pooled * (mu - y[0]), spread),
    )


def eight_schools() -> Known:
    """The non-centred model: μ, τ, and the first school's effect μ + τ·z₁."""
    found = posteriors.eight_schools()
    y, sd = np.array([[28.0, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])
    return Known("eight schools", found.target, found.sampler, found.f, _group_laws(y, sd, 40))


def schools(count: int = 50) -> Known:
    """The same model, centred, for many schools that differ clearly: μ, τ and θ₁."""
    rng = np.random.default_rng(2)
    sd = rng.uniform(0.5, 2.5, count)
    y = rng.normal(3, np.hypot(sd, 4))

    def both(x):
        mu, tau, theta = x[:, :1], np.exp(x[:, 1:2]), x[:, 2:]
        z, misfit = (theta - mu) / tau, (y - theta) / sd
        squares = (z**2).sum(axis=1, keepdims=True)
        height = -(squares + (mu**2 + tau**2) / 25) / 2 - (count - 1) * x[:, 1:2]
        top = [z.sum(axis=1, keepdims=True) / tau - mu / 25, squares - count + 1 - tau**2 / 25]
        return height[:, 0] - (misfit**2).sum(axis=1) / 2, np.hstack([*top, misfit / sd - z / tau])

    return Known(
        f"{count} schools",
        Written(2 + count, both),
        DiagonalHMC(),
        lambda x: np.column_stack([x[:, 0], np.exp(x[:, 1]), x[:, 2]]),
        _group_laws(y, sd, 12),
    )


def known_marginals() -> Iterator[Known]:
    """Yield them all."""
    yield gaussian()
    yield regression(15)
    yield regression(8)
    yield log_gamma(10, zv.MALA())
    yield log_gamma(3, zv.RandomWalk())
    yield eight_schools()
    yield schools()
    yield mixture()
