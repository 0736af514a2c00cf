"""The `Gibbs` sampler, its blocks, and the distributions that their conditionals return."""

from zvframework._moved import keep_attributes
from zvframework.samplers.gibbs.base import Law
from zvframework.samplers.gibbs.discrete import Bernoulli, Categorical
from zvframework.samplers.gibbs.laws import (
    Beta,
    Gamma,
    InverseGamma,
    InverseWishart,
    LogGamma,
    MultivariateNormal,
    Normal,
)
from zvframework.samplers.gibbs.sampler import Gibbs
from zvframework.samplers.gibbs.updates import Conditional, Latent, MetropolisStep, SingleSite

__all__ = [
    "Bernoulli",
    "Beta",
    "Categorical",
    "Conditional",
    "Gamma",
    "Gibbs",
    "InverseGamma",
    "InverseWishart",
    "Latent",
    "Law",
    "LogGamma",
    "MetropolisStep",
    "MultivariateNormal",
    "Normal",
    "SingleSite",
]

keep_attributes(__name__)
