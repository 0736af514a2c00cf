"""One table of the posterior: means, standard deviations and quantiles, with their errors."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import chain
from typing import Any, Literal

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array
from zvframework._utils.cores import blas_threads
from zvframework._utils.memory import explained_shortage
from zvframework._utils.progress import stages
from zvframework._utils.sharing import sharing
from zvframework.diagnostics.agreement import UNCONVERGED, not_converged
from zvframework.draws.draws import Draws
from zvframework.draws.quantities import Quantities
from zvframework.errors import InputError, diverted_warnings, warn
from zvframework.estimators.automatic import estimate
from zvframework.estimators.estimator import Estimator
from zvframework.estimators.result import Result
from zvframework.estimators.search import as_estimators
from zvframework.estimators.summaries import std
from zvframework.interop.pymc import is_model
from zvframework.interop.runs import as_draws
from zvframework.marginals.checked import Marginals, require_room
from zvframework.marginals.estimates import as_levels, as_probability
from zvframework.marginals.layout import equal_tails, quantile_column
from zvframework.marginals.passes import mixing_of
from zvframework.marginals.table import Summary
from zvframework.marginals.variables import chosen_quantities, part_of, parts_of

__all__ = ["Summary", "summary"]

_USUAL = (0.05, 0.5, 0.95)


@blas_threads(many=False)
@explained_shortage()
def summary(
    draws: Any,
    f: Any = None,
    *,
    model: Any = None,
    data: Any = None,
    var_names: str | Iterable[str] | None = None,
    filter_vars: Literal["like", "regex"] | None = None,
    ci_prob: float | None = None,
    ci_kind: Literal["eti", "hdi"] | None = None,
    quantiles: Any = _USUAL,
    check: bool = True,
    candidates: Iterable[Estimator] | None = None,
) -> Summary:
    """Summarise the posterior of each quantity, with zero-variance precision.

    The columns are those of `zv.estimate`, `zv.std`, `zv.quantile` and `zv.hdi`, which here share
    what they learn of the posterior. The table prints each number down to the digit that its Monte
    Carlo error reaches.

    Parameters
    ----------
    draws : Draws, or the run of a sampler that has an adapter
    f : callable, array, name or dict of these, optional
        The m quantities, as for `zv.estimate`.
    model : optional
        What was sampled, where the run does not hold it: a PyMC or Bambi model, a Stan program, or
        the log density of a BlackJAX or emcee run.
    data : optional
        The data of a Stan program, as for `zv.from_stan`.
    var_names : str or list of str, optional
        The variables to summarise. Names that start with "~" choose all but those.
    filter_vars : {"like", "regex"}, optional
        Treat `var_names` as parts of names, or as regular expressions.
    ci_prob : float, optional
        The probability of the credible interval; 0.94 if only `ci_kind` is given.
    ci_kind : {"eti", "hdi"}, optional
        An interval with equal tails, whose ends are quantile columns such as "q3" and "q97", or the
        shortest one, in "hdi_lower" and "hdi_upper". By default the first.
    quantiles : float or sequence of float
        Levels strictly between 0 and 1. By default the median, and also 0.05 and 0.95 unless
        another interval is asked for.
    check : bool
        Whether to test that the controls are valid and the error bars can be trusted.
    candidates : iterable of Estimator, optional
        Among which to choose for every column, as for `zv.estimate`.

    Returns
    -------
    Summary

    Raises
    ------
    InvalidControlsError
        If the gradient is wrong.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal([1, -2], [1, 3], size=(4, 1000, 2))
    >>> draws = zv.Draws(x, gradient=([1, -2] - x) / [1, 9], names=["mu", "theta"])
    >>> zv.summary(draws)["theta"].columns["q95"].round(2)
    array([2.93])
    """
    if model is None and is_model(f):
        f, model = None, f
    levels, ci_prob = _levels(quantiles, ci_prob, ci_kind)
    draws = as_draws(draws, model, data)
    quantities = chosen_quantities(f, draws, var_names, filter_vars)
    require_room(draws, 3 * len(levels) * len(quantities.names))  # three steps for a quantile
    candidates = None if candidates is None else as_estimators(candidates)
    asked = _Request(draws, levels, ci_prob if ci_kind == "hdi" else None, check, candidates)
    parts, raised = parts_of(len(quantities.names), draws, 3 * len(levels)), list[str]()
    # Each estimate would repeat the warnings about the draws, and the work on the controls.
    with diverted_warnings(raised.append), sharing(), stages(asked.stages * len(parts)) as begin:
        found = [asked.columns_of(part_of(quantities, draws, part), begin) for part in parts]
    for flag in dict.fromkeys(raised):
        warn(flag)
    tables, flags = zip(*found, strict=True)
    columns = {key: np.concatenate([table[key] for table in tables]) for key in tables[0]}
    return Summary(
        quantities.names,
        quantities.labels,
        quantities.shapes,
        quantities.axes,
        tuple(dict.fromkeys(chain(quantities.flags, *flags))),
        tuple(levels.tolist()),
        columns,
        ci_prob=ci_prob,
    )


@frozen(eq=False)
class _Request:
    """What is asked of each quantity. `shortest` is the probability of such an interval."""

    draws: Draws
    levels: Array
    shortest: float | None
    check: bool
    candidates: list[Estimator] | None

    @property
    def stages(self) -> int:
        return 5 if self.shortest else 4

    def columns_of(
        self, quantities: Quantities, begin: Callable[[str], None]
    ) -> tuple[dict[str, Array], list[str]]:
        """Return the columns of some `quantities`, and their flags."""
        draws, levels, check, candidates = self.draws, self.levels, self.check, self.candidates
        begin("Means")
        means = estimate(draws, quantities, check=check, candidates=candidates)
        begin("Standard deviations")
        deviations = std(draws, quantities, check=check, candidates=candidates)
        begin("Quantiles")
        issued = tuple(dict.fromkeys([*means.flags, *deviations.flags]))
        marginals = Marginals.of(draws, quantities, check, candidates, issued)
        points = marginals.quantiles(levels)
        found = [(means, ["mean"]), (deviations, ["sd"]), (points, [*map(quantile_column, levels)])]
        if self.shortest:
            begin("Shortest intervals")
            found.append((marginals.intervals(self.shortest), ["hdi_lower", "hdi_upper"]))
        quantities.laws.clear()  # they refer back to the quantities, and so would linger
        begin("R-hat and effective sizes")
        columns = _estimates(found) | _mixing(draws, marginals) | {"gain": means.variance_ratio}
        with np.errstate(divide="ignore"):
            logs = np.log(points.variance_ratio).reshape(-1, len(levels))
        return columns | {"quantile_gain": np.exp(logs.mean(axis=1))}, marginals.flags


def _mixing(draws: Draws, marginals: Marginals) -> dict[str, Array]:
    """Return R-hat and the effective sizes, and flag a high R-hat unless its cause has been."""
    mixing = mixing_of(draws, marginals.quantities)
    worst = int(np.nan_to_num(mixing["r_hat"]).argmax())
    if mixing["r_hat"][worst] > UNCONVERGED and marginals.broken not in marginals.flags:
        marginals.flag(not_converged(mixing["r_hat"][worst], marginals.quantities.labels[worst]))
    return mixing


def _levels(quantiles: Any, ci_prob: Any, ci_kind: Any) -> tuple[Array, float | None]:
    """Return the levels of the quantile columns, and the probability of any interval."""
    if ci_kind not in (None, "eti", "hdi"):
        raise InputError(f'ci_kind must be "eti" or "hdi", but is {ci_kind!r}.')
    if ci_prob is None and ci_kind is None:
        return np.unique(as_levels(quantiles, "quantiles")), None
    prob = as_probability(0.94 if ci_prob is None else ci_prob, "ci_prob")
    levels = as_levels(0.5 if quantiles is _USUAL else quantiles, "quantiles")
    return np.union1d(levels, () if ci_kind == "hdi" else equal_tails(prob)), prob


def _estimates(parts: list[tuple[Result, list[str]]]) -> dict[str, Array]:
    """Cut results into the columns that are named beside them, followed by their errors."""
    return {
        prefix + key: getattr(result, field).reshape(-1, len(keys))[:, j]
        for prefix, field in (("", "mean"), ("mcse_", "se"))
        for result, keys in parts
        for j, key in enumerate(keys)
    }
