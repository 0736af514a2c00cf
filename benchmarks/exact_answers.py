"""Quantities of many shapes, with their exact summaries, made from one variable of known law."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from attrs import frozen
from scipy import optimize, special

LEVELS = np.array([0.01, 0.05, 0.3, 0.5, 0.9, 0.975])
PROB = 0.94
_STEPS = np.array([-1.1, -0.02, 0.4, 1.5])  # of the discrete quantity; one lies near the median
_FOLD, _NOISE = 0.7, 0.7
_LIGHT = 7.0  # scales beyond which a light tail holds less than 1e-9


@frozen
class Shape:
    """A function of a standardised variable z.

    It is at most t where z lies between the two `ends(t)`, which also take complex numbers.
    """

    function: Callable
    ends: Callable


def _rising(function, inverse) -> Shape:
    return Shape(function, lambda t: (0 * t - 1e30, inverse(t)))


_SHAPES = {
    "linear": _rising(lambda z: z, lambda t: t),
    "skewed": _rising(lambda z: np.exp(np.arcsinh(z)), lambda t: np.sinh(np.log(t))),
    "bounded": _rising(lambda z: special.expit(2 * z + 1), lambda t: (np.log(t / (1 - t)) - 1) / 2),
    "folded": Shape(lambda z: np.abs(z - _FOLD), lambda t: (_FOLD - t, _FOLD + t)),
    "turning": Shape(
        lambda z: np.log1p((z + 1) ** 2),
        lambda t: (-1 - np.sqrt(np.expm1(t)), np.sqrt(np.expm1(t)) - 1),
    ),
}
_LOG_NORMAL = _rising(lambda z: np.exp(0.7 * z), lambda t: np.log(t) / 0.7)
NAMES = (*_SHAPES, "noisy", "discrete")


@frozen(slots=False)
class Exact:
    """The quantities of `NAMES` for a variable with a `law`, which has pdf, cdf and ppf.

    The arrays have a row for each quantity, and a column for each of the `LEVELS`.
    """

    law: object

    def values(self, u: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Return the quantities at some draws of the variable."""
        z = (u - self._centre) / self._scale
        noisy = _SHAPES["skewed"].function(z + _NOISE * rng.standard_normal(z.shape))
        smooth = {name: shape.function(z) for name, shape in self._shapes.items()}
        return smooth | {"noisy": noisy, "discrete": _STEPS.searchsorted(z).astype(float)}

    @cached_property
    def moments(self) -> np.ndarray:
        """The means and the standard deviations, shape (2, quantities)."""
        (z, mass), (noise, weights) = self._grid, special.roots_hermitenorm(120)
        noisy = _SHAPES["skewed"].function(z[:, None] + _NOISE * noise)
        pairs = [(shape.function(z), mass) for shape in self._shapes.values()]
        pairs += [(noisy, np.outer(mass, weights / weights.sum())), (_STEPS.searchsorted(z), mass)]
        means = [np.sum(y * w) for y, w in pairs]
        sds = [np.sum((y - m) ** 2 * w) ** 0.5 for (y, w), m in zip(pairs, means, strict=True)]
        return np.array([means, sds])

    @cached_property
    def quantiles(self) -> np.ndarray:
        """The quantiles, which are also the thresholds and the points that are asked for."""
        found = [[self._quantile(name, level) for level in LEVELS] for name in NAMES[:-1]]
        return np.array([*found, self._cdf(_STEPS).searchsorted(LEVELS)])

    @cached_property
    def probabilities(self) -> np.ndarray:
        """P(quantity ≤ its quantile), which exceeds the level only for the discrete one."""
        atoms = np.append(self._cdf(_STEPS), 1.0)[self.quantiles[-1].astype(int)]
        return np.vstack([np.tile(LEVELS, (len(NAMES) - 1, 1)), atoms])

    @cached_property
    def densities(self) -> np.ndarray:
        """The densities at the quantiles, without the row of the discrete quantity."""
        rows = zip(NAMES[:-1], self.quantiles, strict=False)
        return np.array([[self._at(name, t)[1] for t in row] for name, row in rows])

    @cached_property
    def intervals(self) -> np.ndarray:
        """The shortest intervals of probability `PROB`, without that of the discrete quantity."""
        found = []
        for name in NAMES[:-1]:

            def ends(odds, name=name):
                below = (1 - PROB) * special.expit(odds)
                return self._quantile(name, below), self._quantile(name, below + PROB)

            def imbalance(odds, name=name):
                return np.subtract(*(self._at(name, t)[1] for t in ends(odds)))

            odds = np.linspace(-16, 16, 17)
            best = int(np.argmin([np.diff(ends(each)) for each in odds]))
            around = odds[[max(best - 1, 0), min(best + 1, len(odds) - 1)]]
            inside = imbalance(around[0]) < 0 < imbalance(around[1])
            found.append(ends(optimize.brentq(imbalance, *around) if inside else odds[best]))
        return np.array(found)

    def _quantile(self, name: str, level: float) -> float:
        """Solve for the logarithm of a positive quantity, which may be tiny."""
        back = np.sinh if name == "linear" else special.expit if name == "bounded" else np.exp
        top = 34 if name == "bounded" else np.log(600) if name == "turning" else 15

        def excess(s):
            return self._at(name, back(s))[0] - level

        with np.errstate(all="ignore"):
            if excess(-60) > 0 or excess(top) < 0:  # so far in a tail that the value is rounded
                return back(top if excess(top) < 0 else -60)
            return back(optimize.brentq(excess, -60, top))

    def _at(self, name: str, t: float) -> tuple[float, float]:
        """Return the distribution function and the density. Slopes come from a complex step."""
        ends = np.array(self._shapes.get(name, _SHAPES["skewed"]).ends(t + 1e-100j))
        ends, slopes = ends.real, ends.imag / 1e-100
        if name != "noisy":
            return np.diff(self._cdf(ends))[0], np.diff(self._pdf(ends) * slopes)[0]
        z, mass = self._grid
        gaps = (ends[1] - z) / _NOISE
        density = np.exp(-(gaps**2) / 2) @ mass / (np.sqrt(2 * np.pi) * _NOISE)
        return special.ndtr(gaps) @ mass, density * slopes[1]

    @cached_property
    def _shapes(self) -> dict[str, Shape]:
        """Under a light tail the skewed quantity is an exponential; else it would have no mean."""
        return _SHAPES | {"skewed": _LOG_NORMAL} if self._cdf(_LIGHT) > 1 - 1e-9 else _SHAPES

    @cached_property
    def _grid(self) -> tuple[np.ndarray, np.ndarray]:
        """Gauss–Legendre nodes and their masses, on panels that end at each kink and bound."""
        support = getattr(self.law, "support", lambda: (-np.inf, np.inf))()
        ends = ((np.array(support) - self._centre) / self._scale).clip(-1e5, 1e5)
        cuts = np.concatenate([np.sinh(np.linspace(-12, 12, 801)), _STEPS, [_FOLD], ends])
        cuts, (nodes, weights) = np.unique(cuts.clip(*ends)), special.roots_legendre(8)
        half = np.diff(cuts)[:, None] / 2
        z = (cuts[:-1, None] + half * (nodes + 1)).ravel()
        mass = (half * weights).ravel() * self._pdf(z)
        assert abs(mass.sum() - 1) < 1e-8, mass.sum()
        return z[mass > 1e-40], mass[mass > 1e-40]

    def _cdf(self, z):
        with np.errstate(over="ignore"):
            return self.law.cdf(self._centre + self._scale * z)

    def _pdf(self, z):
        with np.errstate(all="ignore"):
            return np.nan_to_num(self._scale * self.law.pdf(self._centre + self._scale * z))

    @cached_property
    def _centre(self) -> float:
        return float(self.law.ppf([0.5])[0])

    @cached_property
    def _scale(self) -> float:
        return float(np.diff(self.law.ppf(special.ndtr([-1, 1])))[0] / 2)
