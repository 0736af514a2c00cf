"""Eleven regressions on real data, written in NumPyro with the priors that brms would use."""

from pathlib import Path

import numpy as np
import numpyro
from jax import numpy as jnp
from numpyro import distributions as dist

FILES = sorted((Path(__file__).parent / "data").glob("*.npz"))
HALF_T = dist.FoldedDistribution(dist.StudentT(3, 0, 2.5))


def regression(kind, family, y, X, Z, term, frequency=None) -> None:
    """y depends on Xb + Zu. The effects u are non-centred, with a scale for each `term`."""
    columns = X[:, int(family == "ordinal") :]  # the cut points stand for the intercept
    eta = columns @ numpyro.sample("b", dist.Normal(0, 2.5), sample_shape=columns.shape[1:])
    if len(term):
        scales = numpyro.sample("sd", HALF_T, sample_shape=(term.max() + 1,))[term]
        z = numpyro.sample("z", dist.Normal(), sample_shape=term.shape)
        if kind == "gp":  # the spectrum of a squared-exponential kernel
            length = numpyro.sample("length", dist.LogNormal(-0.7, 0.5))
            scales *= (2 * np.pi * length**2) ** 0.25 * jnp.exp(-((length * frequency / 2) ** 2))
        if kind == "correlated":
            root = numpyro.sample("root", dist.LKJCholesky(2, 2.0))
            numpyro.deterministic("rho", root[1, 0])
            z = jnp.ravel(root @ jnp.reshape(z, (2, -1)))
        eta += Z @ numpyro.deterministic("effect", scales * z)
    numpyro.deterministic("prediction", eta[np.linspace(0, len(y) - 1, 6).astype(int)])
    if family == "normal":
        numpyro.sample("y", dist.Normal(eta, numpyro.sample("sigma", HALF_T)), obs=y)
    elif family == "student":
        numpyro.sample("y", dist.StudentT(4, eta, numpyro.sample("sigma", HALF_T)), obs=y)
    elif family == "ordinal":
        flat = dist.ImproperUniform(dist.constraints.ordered_vector, (), (int(y.max()),))
        cuts = numpyro.sample("cuts", flat)
        numpyro.factor("prior of the cuts", -jnp.sum(cuts**2) / 50)
        numpyro.sample("y", dist.OrderedLogistic(eta, cuts), obs=y.astype(int))
    else:
        law = dist.BernoulliLogits(eta) if family == "binary" else dist.Poisson(jnp.exp(eta))
        numpyro.sample("y", law, obs=y.astype(int))


def data_of(file: Path) -> dict[str, object]:
    """Return the arguments of `regression`."""
    with np.load(file) as arrays:
        return {name: a if a.ndim else a.item() for name, a in arrays.items()}


def reported(samples: dict[str, object]) -> dict[str, np.ndarray]:
    """Return what a report shows: all but the standardised effects and the Cholesky factor."""
    return {name: np.asarray(a) for name, a in samples.items() if name not in ("z", "root")}
