"""Compute the posterior means that the benchmarks and tests take as the truth.

No sampler and no control is involved. Each integral is done on two grids, and the digits on which
those agree are the ones to trust.
"""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np

import zvframework as zv
from benchmarks.common import print_table
from benchmarks.papers import BANKRUPTCY_MEANS, bankruptcy
from benchmarks.posteriors import BANKNOTE_MEANS, GARCH_MEANS, banknote, garch
from zvframework.samplers.start import laplace_approximation

PROPHET_MEANS = {"m": 1.30069816, "sigma_obs": 0.73412485, "beta": 0.73306373}
"""Those of the regression that the tests sample with CmdStan."""

_POINTS_AT_ONCE = 4096
_ROUGH_NODES = 9


def prophet() -> zv.Target:
    """y ~ N(m + beta·x, sigma²), with m ~ N(0, 5²), beta ~ N(0, 1), sigma ~ half-normal(0.5)."""
    x, y = np.array([-1, 0, 0.5, 1]), np.array([0.3, 1.9, 0.8, 2.6])

    def log_density(points):
        m, sigma, beta = points.T
        squares = ((y - m[:, None] - beta[:, None] * x) ** 2).sum(axis=1)
        prior = -(m**2) / 50 - 2 * sigma**2 - beta**2 / 2
        return prior - len(y) * np.log(sigma) - squares / (2 * sigma**2)

    return zv.FunctionTarget(log_density, 3, vectorized=True, bounds=[None, (0, None), None])


def posterior_means(target: zv.Target, nodes: int, reach: float) -> np.ndarray:
    """Integrate by the trapezoidal rule, which converges geometrically for a smooth density.

    The grid lies in whitened, unconstrained coordinates z = sinh(t), with `nodes` even steps in t
    along each axis, out to `reach` standard deviations. The sinh puts few nodes in long tails.
    """
    free = zv.Unconstrained(target)
    # The Hessian itself: a quasi-Newton estimate can collapse, and a grid never recovers from that.
    centre, root = laplace_approximation(free, free.initial_point())
    covariance = root @ root.T
    for _ in range(3):  # match the grid to the moments of the density
        points, weights = _grid(free, centre, covariance, _ROUGH_NODES, 4.0)
        centre, covariance = weights @ points, np.cov(points.T, aweights=weights, ddof=0)
    points, weights = _grid(free, centre, covariance, nodes, reach)
    return weights @ free.constrain(points)


def _grid(
    target: zv.Target, centre: np.ndarray, covariance: np.ndarray, nodes: int, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    steps = np.linspace(-1, 1, nodes) * np.arcsinh(reach / 2)
    t = np.stack(np.meshgrid(*[steps] * target.dim), axis=-1).reshape(-1, target.dim)
    t = t[np.linalg.norm(2 * np.sinh(t), axis=1) <= reach * 1.001]  # the corners hold no mass
    points = centre + 2 * np.sinh(t) @ np.linalg.cholesky(np.atleast_2d(covariance)).T
    parts = np.array_split(points, 1 + len(points) // _POINTS_AT_ONCE)
    with np.errstate(all="ignore"):
        logs = np.concatenate([target.log_density(part) for part in parts])
    weights = np.exp(logs - np.nanmax(logs)) * np.cosh(t).prod(axis=1)
    weights = np.nan_to_num(weights)
    return points, weights / weights.sum()


# Each posterior with the constants in use, the coarser of its two grids, and their reach.
STUDIES: dict[str, tuple[Callable[[], zv.Target], np.ndarray, int, float]] = {
    "probit": (partial(banknote, "Probit"), BANKNOTE_MEANS["Probit"], 23, 10.0),
    "logit": (partial(banknote, "Logit"), BANKNOTE_MEANS["Logit"], 27, 14.0),
    "GARCH": (garch, GARCH_MEANS, 121, 60.0),
    "bankruptcy": (bankruptcy, BANKRUPTCY_MEANS, 19, 14.0),
    "prophet": (prophet, np.array(list(PROPHET_MEANS.values())), 101, 20.0),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(STUDIES), help=", ".join(STUDIES))

    def row(name: str) -> list[object]:
        build, in_use, nodes, reach = STUDIES[name]
        coarse = posterior_means(build(), nodes, reach)
        fine = posterior_means(build(), nodes * 5 // 4, reach * 1.2)
        means = ", ".join(f"{mean:.8f}" for mean in fine)
        return [name, means, *(f"{np.abs(fine - other).max():.0e}" for other in (coarse, in_use))]

    heading = ["Posterior", "Means", "From the coarser grid", "From the constants in use"]
    print_table(heading, map(row, parser.parse_args().names))


if __name__ == "__main__":
    main()
