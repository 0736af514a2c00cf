"""Recognising what a user passes in place of `Draws`."""

import sys
from os import PathLike
from typing import Any

from zvframework._utils.extras import require
from zvframework._utils.labelled import is_labelled
from zvframework.draws.draws import Draws
from zvframework.errors import InputError
from zvframework.interop.blackjax import from_blackjax, is_states
from zvframework.interop.emcee import burn_in, from_emcee
from zvframework.interop.numpyro import from_numpyro
from zvframework.interop.pymc import from_pymc, is_model
from zvframework.interop.stan import from_stan, is_fit, read_stan


def as_draws(run: Any, model: Any = None, data: Any = None) -> Draws:
    """Return the draws of whatever an entry point was given.

    Parameters
    ----------
    run : Draws, or a finished run of NumPyro, PyMC, Bambi, nutpie, BlackJAX, emcee or CmdStanPy
        With a Stan program, also the paths of its sample files.
    model : optional
        What was sampled: a model of PyMC, Bambi or NumPyro, a Stan program as for `from_stan`, or
        the log density of a run of BlackJAX or emcee. The burn-in of the last is then found from
        its log probabilities.
    data : optional
        The data of a Stan program.

    Returns
    -------
    Draws

    Raises
    ------
    InputError
        If the run lacks something. The message names the adapter to call, and with what.
    """
    if model is not None and (is_fit(run) or _is_paths(run)):
        return from_stan(run, model, data)
    if data is not None:
        raise InputError(
            "data= holds the data of a Stan program. Pass it with Stan's fit or files and with "
            "model=, or leave it out."
        )
    if isinstance(run, Draws):
        _require_own(model, run.target, "These are zv.Draws already")
        return run
    numpyro = sys.modules.get("numpyro.infer")  # not imported unless the user has
    if numpyro is not None and isinstance(run, numpyro.MCMC):
        _require_own(model, getattr(run.sampler, "model", None), "MCMC holds the model that it ran")
        return from_numpyro(run)
    if is_fit(run):
        return read_stan(run)
    if is_states(run):
        return from_blackjax(run, model)
    if hasattr(run, "get_chain") and callable(model):
        if hasattr(run, "log_prob_fn"):
            _require_own(model, run.log_prob_fn.f, "The sampler holds its log probability")
        else:
            run = require("emcee").EnsembleSampler(*run.shape, model, backend=run)
        return from_emcee(run, discard=burn_in(run))
    if is_labelled(getattr(run, "posterior", None)) or is_model(model):
        return from_pymc(run, model)
    raise InputError(f"Expected zv.Draws, but got {type(run).__name__}. {_remedy(run)}")


def _is_paths(run: Any) -> bool:
    paths = run if isinstance(run, list | tuple) else [run]
    return bool(paths) and all(isinstance(path, str | PathLike) for path in paths)


def _require_own(model: Any, own: Any, reason: str) -> None:
    """Refuse a model that would be ignored, since the run has no use for another."""
    if model is not None and model != own:
        raise InputError(f"{reason}, so another model cannot be used. Leave out model=.")


def _remedy(run: Any) -> str:
    library = type(run).__module__.partition(".")[0]
    if hasattr(run, "get_chain"):
        return (
            "An emcee run does not record its burn-in or the limits of its prior. Pass "
            "zv.from_emcee(sampler, discard=..., bounds=...), or let "
            "zv.summary(sampler, model=log_prob) look for both."
        )
    if library in ("pymc", "bambi", "nutpie", "arviz"):
        return "Sample the model, and pass zv.from_pymc(trace, model)."
    if library == "numpyro":
        return "Run numpyro.infer.MCMC, and pass that object or zv.from_numpyro(mcmc)."
    if library == "blackjax":
        return "Stack the sampler's states, and pass zv.from_blackjax(states, log_density)."
    if is_labelled(run):
        return (
            "For a PyMC model, pass zv.from_pymc(trace, model) with the whole trace. Otherwise "
            "wrap it as zv.Draws(x, gradient=g)."
        )
    if _is_paths(run):
        return "Read a file with zv.from_stan, zv.read_stan, zv.read_csv or zv.Draws.load."
    return "Wrap arrays as zv.Draws(x, gradient=g)."
