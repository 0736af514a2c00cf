"""Posteriors from smooth to nasty, each with one variable whose law is known exactly.

The rules for the errors were chosen on `DEVELOPMENT`, and are judged on `HELD_OUT`.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from attrs import frozen
from scipy import integrate, special, stats

import zvframework as zv
from benchmarks import marginals
from benchmarks.diagonal_hmc import DiagonalHMC
from benchmarks.marginals import NormalMixture, Tabulated
from benchmarks.posteriors import Written


@frozen
class Case:
    """A target, a sampler, a `variable` as a function of points, and its `law`."""

    target: zv.Target
    sampler: zv.Sampler
    variable: Callable[[np.ndarray], np.ndarray]
    law: object


@frozen
class Exactly(zv.Sampler):
    """Independent draws from ``draw(rng, count)``, for targets on which no chain would mix."""

    draw: Callable

    def start(self, target, chains, rng, initial):
        x = self.draw(rng, chains)
        return zv.State(x, *target.log_density_and_gradient(x))

    def step(self, target, state, rng):
        return self.start(target, len(state.x), rng, None)


def _column(j: int) -> Callable:
    return lambda x: x[:, j]


def _known(make: Callable[[], marginals.Known], j: int) -> Case:
    known = make()
    return Case(known.target, known.sampler, lambda x: known.f(x)[:, j], known.laws[j])


def _scale_mixture(means, sds, log_weights) -> NormalMixture:
    return NormalMixture(special.softmax(log_weights), *np.broadcast_arrays(means, sds))


def elliptical(dim: int, freedom: float, sampler: zv.Sampler) -> Case:
    """A correlated normal or Student-t law, and the contrast of its outer coordinates."""
    scatter = 0.7 ** np.abs(np.subtract.outer(np.arange(dim), np.arange(dim)))
    precision, scale = np.linalg.inv(scatter), np.sqrt(2 - 2 * scatter[0, -1])

    def both(x):
        pull = x @ precision
        squares = np.vecdot(x, pull)
        if np.isinf(freedom):
            return -squares / 2, -pull
        height = -(freedom + dim) / 2 * np.log1p(squares / freedom)
        return height, -pull * ((freedom + dim) / (freedom + squares))[:, None]

    law = stats.norm(0, scale) if np.isinf(freedom) else stats.t(freedom, 0, scale)
    return Case(Written(dim, both), sampler, lambda x: x[:, 0] - x[:, -1], law)


def sheared(law, score: Callable, dim: int, sampler: zv.Sampler) -> Case:
    """Linear combinations of independent variables of one `law`, and one of those variables."""
    unmix = np.eye(dim) + 0.4 * np.eye(dim, k=1) - 0.3 * np.eye(dim, k=-1)

    def both(x):
        with np.errstate(all="ignore"):
            return law.logpdf(x @ unmix.T).sum(axis=1), score(x @ unmix.T) @ unmix

    return Case(Written(dim, both), sampler, lambda x: x @ unmix[0], law)


def bounded(law, score: Callable, sampler: zv.Sampler) -> Case:
    """A variable with declared bounds, and a second that is normal around it."""

    def both(x):
        gap = x[:, 1] - x[:, 0]
        return law.logpdf(x[:, 0]) - gap**2 / 2, np.column_stack([score(x[:, 0]) + gap, -gap])

    return Case(Written(2, both, [law.support(), None]), sampler, _column(0), law)


def mixture(weights, means, sds, sampler: zv.Sampler | None = None) -> Case:
    """Normal modes in one coordinate, and a second coordinate that is normal around half of it."""
    law = NormalMixture(*map(np.array, (weights, means, sds)))

    def both(x):
        z, gap = (x[:, :1] - law.means) / law.sds, x[:, 1] - x[:, 0] / 2
        logs = np.log(law.weights / law.sds) - z**2 / 2
        own = -np.vecdot(special.softmax(logs, axis=1), z / law.sds)
        return special.logsumexp(logs, axis=1) - gap**2 / 2, np.column_stack([own + gap / 2, -gap])

    def draw(rng, count):
        mode = rng.choice(len(weights), count, p=weights)
        first = rng.normal(law.means[mode], law.sds[mode])
        return np.column_stack([first, rng.normal(first / 2)])

    return Case(Written(2, both), sampler or Exactly(draw), _column(0), law)


def funnel(groups: int, sd: float, column: int, sampler: zv.Sampler | None = None) -> Case:
    """v ~ N(0, sd²) and effects ~ N(0, exp v). The variable is v, or else an effect."""

    def both(x):
        v, pull = x[:, 0], -x[:, 1:] * np.exp(-x[:, :1])
        energy = -(pull * x[:, 1:]).sum(axis=1) / 2
        top = energy - v / sd**2 - groups / 2
        return -((v / sd) ** 2 + groups * v) / 2 - energy, np.column_stack([top, pull])

    def draw(rng, count):
        v = rng.normal(0, sd, (count, 1))
        return np.hstack([v, rng.standard_normal((count, groups)) * np.exp(v / 2)])

    z = np.linspace(-8, 8, 161)
    law = _scale_mixture(0.0, np.exp(sd * z / 2), -(z**2) / 2) if column else stats.norm(0, sd)
    return Case(Written(1 + groups, both), sampler or Exactly(draw), _column(column), law)


def banana(bend: float, sampler: zv.Sampler) -> Case:
    """a ~ N(0, 1), and the variable b ~ N(bend·a², 1)."""

    def both(x):
        a, gap = x[:, 0], x[:, 1] - bend * x[:, 0] ** 2
        return -(a**2 + gap**2) / 2, np.column_stack([2 * bend * a * gap - a, -gap])

    a = np.linspace(-9, 9, 361)
    return Case(
        Written(2, both), sampler, _column(1), _scale_mixture(bend * a**2, 1.0, -(a**2) / 2)
    )


def _on_a_plane(both: Callable, reach: float, sampler: zv.Sampler) -> Case:
    """A target in two dimensions, whose second coordinate has its law from a grid."""
    inner, outer = np.linspace(-reach, reach, 401), np.linspace(-reach, reach, 4001)
    heights = np.array([both(np.column_stack([inner, 0 * inner + b]))[0] for b in outer])
    density = integrate.trapezoid(np.exp(heights - heights.max()), inner)
    return Case(Written(2, both), sampler, _column(1), Tabulated.of(outer, density))


def glm(family: str, cases: int, sampler: zv.Sampler) -> Case:
    """The slope of a small logistic or Poisson regression, with N(0, 2²) priors."""
    rng = np.random.default_rng(cases)
    X = np.column_stack([np.ones(cases), rng.uniform(-1, 2, cases)])
    logistic = family == "logistic"
    mean, cumulant = (special.expit, partial(np.logaddexp, 0)) if logistic else (np.exp, np.exp)
    y = rng.binomial(1, mean(X @ [-1, 2])) if logistic else rng.poisson(mean(X @ [-1, 0.7]))

    def both(x):
        eta = x @ X.T
        height = eta @ y - cumulant(eta).sum(axis=1) - np.vecdot(x, x) / 8
        return height, (y - mean(eta)) @ X - x / 4

    return _on_a_plane(both, 16 if logistic else 10, sampler)


def ring(radius: float, sampler: zv.Sampler) -> Case:
    """A density that is highest on a circle."""

    def both(x):
        excess = np.vecdot(x, x) / radius**2 - 1
        return -2 * excess**2, -8 * excess[:, None] * x / radius**2

    return _on_a_plane(both, 3 * radius, sampler)


def dirichlet(shapes: tuple[float, ...], sampler: zv.Sampler) -> Case:
    """Log ratios to the last share. The variable is the sum of the first two shares."""
    alpha = np.array(shapes)

    def shares(x):
        return special.softmax(np.pad(x, ((0, 0), (0, 1))), axis=1)

    def both(x):
        return np.log(shares(x)) @ alpha, (alpha - alpha.sum() * shares(x))[:, :-1]

    law = stats.beta(alpha[:2].sum(), alpha[2:].sum())
    return Case(Written(len(alpha) - 1, both), sampler, lambda x: shares(x)[:, :2].sum(1), law)


def _student(freedom):
    return stats.t(freedom), lambda w: -(freedom + 1) * w / (freedom + w * w)


_HMC, _MALA, _WALK, _DIAGONAL = zv.HMC(), zv.MALA(), zv.RandomWalk(), DiagonalHMC()

DEVELOPMENT: dict[str, Callable[[], Case]] = {
    "normal, 5": partial(elliptical, 5, np.inf, _MALA),
    "Student-t(6), 4": partial(elliptical, 4, 6, _HMC),
    "logistic, 3": partial(sheared, stats.logistic(), lambda w: -np.tanh(w / 2), 3, _MALA),
    "Laplace, 2": partial(sheared, stats.laplace(), lambda w: -np.sign(w), 2, _WALK),
    "log-gamma, 10": partial(sheared, stats.loggamma(4), lambda w: 4 - np.exp(w), 10, _DIAGONAL),
    "regression, slope": partial(_known, partial(marginals.regression, 9), 0),
    "logistic regression": partial(glm, "logistic", 15, _HMC),
    "exponential": partial(bounded, stats.expon(), lambda u: 0 * u - 1, _WALK),
    "beta(1, 3)": partial(bounded, stats.beta(1, 3), lambda u: -2 / (1 - u), _MALA),
    "two modes": partial(mixture, [0.7, 0.3], [-1, 2], [1, 1], _HMC),
    "spike": partial(mixture, [0.7, 0.3], [0, 2], [1, 0.05]),
    "distant modes": partial(mixture, [0.52, 0.48], [0, 12], [1, 1]),
    "banana": partial(banana, 0.5, _DIAGONAL),
    "funnel, scale": partial(funnel, 3, 1.0, 0, _HMC),
    "funnel, effect": partial(funnel, 6, 1.0, 1, _DIAGONAL),
    "deep funnel, exact draws": partial(funnel, 9, 2.0, 0),
    "eight schools, effect": partial(_known, marginals.eight_schools, 2),
    "20 schools, scale": partial(_known, partial(marginals.schools, 20), 1),
}
HELD_OUT: dict[str, Callable[[], Case]] = {
    "normal, 30": partial(elliptical, 30, np.inf, _DIAGONAL),
    "Student-t(10), 8": partial(elliptical, 8, 10, _DIAGONAL),
    "Student-t(5) parts, 2": partial(sheared, *_student(5), 2, _WALK),
    "Gumbel, 4": partial(sheared, stats.gumbel_r(), lambda w: np.exp(-w) - 1, 4, _DIAGONAL),
    "light tails, 3": partial(sheared, stats.gennorm(4), lambda w: -4 * w**3, 3, _DIAGONAL),
    "regression, noise scale": partial(_known, partial(marginals.regression, 14), 2),
    "Poisson regression": partial(glm, "Poisson", 8, _MALA),
    "half-normal": partial(bounded, stats.halfnorm(), lambda u: -u, _MALA),
    "truncated normal": partial(bounded, stats.truncnorm(-1, 2), lambda u: -u, _HMC),
    "Dirichlet": partial(dirichlet, (1.0, 2.0, 3.0, 1.0, 2.0), _HMC),
    "three modes": partial(mixture, [0.25, 0.45, 0.3], [-3, 0, 3.5], [0.7, 1, 1], _WALK),
    "outliers": partial(mixture, [0.95, 0.05], [0, 1], [1, 4]),
    "ring": partial(ring, 2.0, _DIAGONAL),
    "sharp banana": partial(banana, 1.0, _DIAGONAL),
    "wide funnel, scale": partial(funnel, 8, 1.2, 0, _DIAGONAL),
    "deep funnel, effect": partial(funnel, 4, 1.5, 1),
    "eight schools, scale": partial(_known, marginals.eight_schools, 1),
    "30 schools, effect": partial(_known, partial(marginals.schools, 30), 2),
}
