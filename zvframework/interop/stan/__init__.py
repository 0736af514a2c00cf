"""Runs of Stan's sampler, as `Draws`."""

from zvframework.interop.stan.files import is_diagnostic_file, is_fit, is_stan_file
from zvframework.interop.stan.saved import read_stan

__all__ = ["is_diagnostic_file", "is_fit", "is_stan_file", "read_stan"]
