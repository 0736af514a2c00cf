"""Quantiles, distribution functions, densities and summaries."""

from zvframework.marginals.estimates import cdf, density, hdi, quantile
from zvframework.marginals.parts import KinkedField, MarginalScore
from zvframework.marginals.sequential import estimate_until
from zvframework.marginals.summaries import Summary, summary

__all__ = [
    "KinkedField",
    "MarginalScore",
    "Summary",
    "cdf",
    "density",
    "estimate_until",
    "hdi",
    "quantile",
    "summary",
]
