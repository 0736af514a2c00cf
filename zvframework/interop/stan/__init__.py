"""Runs of Stan's sampler, as `Draws`."""

from zvframework.interop.stan.files import is_diagnostic_file, is_fit, is_stan_file
from zvframework.interop.stan.recomputed import from_stan
from zvframework.interop.stan.saved import read_stan

__all__ = ["from_stan", "is_diagnostic_file", "is_fit", "is_stan_file", "read_stan"]
