"""Adapters and file readers: the output of other samplers as `Draws`."""

from zvframework._moved import keep_attributes
from zvframework.interop.blackjax import from_blackjax
from zvframework.interop.emcee import from_emcee
from zvframework.interop.jax import JaxTarget
from zvframework.interop.numpyro import from_numpyro
from zvframework.interop.pymc import from_pymc
from zvframework.interop.stan import from_stan, read_stan
from zvframework.interop.table import read_csv

__all__ = [
    "JaxTarget",
    "from_blackjax",
    "from_emcee",
    "from_numpyro",
    "from_pymc",
    "from_stan",
    "read_csv",
    "read_stan",
]

keep_attributes(__name__)
