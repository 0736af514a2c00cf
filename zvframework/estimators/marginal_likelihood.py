"""The log evidence of a model, from tempered draws."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array
from zvframework._utils.memory import explained_shortage
from zvframework.draws.draws import Draws
from zvframework.draws.tempered import Tempered, as_temperatures, overlap_of
from zvframework.errors import InputError, warn
from zvframework.estimators.automatic import estimate_by
from zvframework.estimators.estimator import Estimator, average
from zvframework.estimators.log_scale import log_expectation
from zvframework.estimators.result import Result, jackknives
from zvframework.fitting.jackknife import Jackknife

# A step h of each rule is a·h(E₀ + E₁) + b·h²(E₀′ − E₁′) + c·h³(E₀″ + E₁″). These are (a, b, c).
_QUADRATURES = {"first_order": (1 / 2, 0, 0), "second_order": (1 / 2, 1 / 12, 0)}
_HERMITE = (1 / 2, 1 / 10, 1 / 120)
_LARGE_BIAS = 0.1  # which moves a Bayes factor by a tenth
_LEAST_OVERLAP = 0.2  # the effective share of reweighted draws, below which a few of them rule


class _Default(str):
    """A default that can be told from the same word passed on purpose."""


_USUAL = _Default("second_order")


@frozen(eq=False, repr=False)
class Evidence:
    """An estimate of log ∫ prior × likelihood, as `evidence` returns it.

    Attributes
    ----------
    log_evidence, se : float
        The estimate and its Monte Carlo standard error.
    bias : float
        The estimated error of the quadrature, which `se` leaves out and the estimate keeps.
        It is 0 for the product of ratios.
    plain_log_evidence, plain_se : float
        The same method without controls.
    temperatures : array
    flags : tuple of str
        The warnings that were issued.
    """

    log_evidence: float
    se: float
    bias: float
    plain_log_evidence: float
    plain_se: float
    temperatures: Array
    flags: tuple[str, ...]
    _total: Result

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return an interval at this `level`, widened on both sides by twice the `bias`."""
        (lower,), (upper,) = self._total.interval(level)
        return float(lower - 2 * abs(self.bias)), float(upper + 2 * abs(self.bias))

    def log_bayes_factor(self, other: Evidence) -> Result:
        """Return this log evidence less that of `other`, a model of the same data.

        Its error includes both biases. Positive values favour this model.
        """
        if not isinstance(other, Evidence):
            raise InputError(f"Expected what zv.evidence returns, but got {type(other).__name__}.")
        found, plain = (
            mine.transform(partial(np.add, -theirs.mean)).with_se(np.hypot(mine.se, theirs.se))
            for mine, theirs in zip(jackknives(self._total), jackknives(other._total), strict=True)
        )
        found = found.with_se(found.se + abs(self.bias) + abs(other.bias))
        return _named(
            "log Bayes factor", self._total.choice[0], self.flags + other.flags, found, plain
        )

    def __repr__(self) -> str:
        bias = f"; quadrature bias {self.bias:+.2g}" if self.bias else ""
        return f"{self._total}\n{len(self.temperatures)} temperatures{bias}"


@explained_shortage()
def evidence(
    tempered: Tempered,
    method: str = _USUAL,
    *,
    estimator: Estimator | None = None,
    temperatures: Any = None,
    check: bool = True,
) -> Evidence:
    """Estimate the log evidence, with control variates at every temperature.

    Parameters
    ----------
    tempered : Tempered
    method : {"second_order", "first_order", "ratios"}
        Thermodynamic integration of E(t) = Eₜ[log L] by the trapezoid rule with or without the
        correction from E′(t) = Varₜ[log L]; or the product of the ratios Eₜ[L^(t′ − t)].
        By default the first, unless its bias is large and the ratios are reliable.
    estimator : Estimator, optional
        By default `zv.estimate` chooses the controls.
    temperatures : array, optional
        Use these in place of the sampled ones, by reweighting, as from `Tempered.schedule`.
    check : bool
        Whether to run the checks of `Estimator.estimate` at the first, middle and last sampled
        temperature, and to warn if the temperatures are too far apart.
    """
    if not isinstance(tempered, Tempered):
        raise InputError(
            f"Expected zv.Tempered, but got {type(tempered).__name__}. Pass zv.temper(model) "
            "or zv.temper(prior, likelihood), or wrap arrays as zv.Tempered(temperatures, x, ...)."
        )
    if method not in (*_QUADRATURES, "ratios"):
        raise InputError(f"method must be one of {[*_QUADRATURES, 'ratios']}, but is {method!r}.")
    if not isinstance(estimator, Estimator | None):
        raise InputError(f"estimator must be a zv.Estimator or None, but is {estimator!r}.")
    sampled = tempered.temperatures
    ladder = sampled if temperatures is None else as_temperatures(temperatures)
    run = estimate_by(estimator)
    method = _default_method(tempered, ladder) if method is _USUAL else method
    flags: list[str] = []
    for t in np.unique(sampled[[0, len(sampled) // 2, -1]]) if check else ():
        draws = tempered.at(t)
        values = draws.quantities["log_likelihood"]
        if estimator is None:  # long tails show in the bias or the overlap, so they are cut here
            values = np.clip(values, *np.quantile(values, [0.05, 0.95]))
        flags += run(draws, {"log_likelihood": values}).flags
    if method == "ratios":
        terms, bias = [_log_ratio(tempered, a, b, estimator) for a, b in pairwise(ladder)], 0.0
        weights = np.ones((len(terms), 1))
        flags += [flag for term in terms for flag in term.flags]
    else:
        terms = [_cumulants(tempered.at(t), run) for t in ladder]
        weights = _weights(ladder, *_QUADRATURES[method])
        bias = _bias(weights, ladder, terms)
    if check and (fault := _gap(tempered, ladder, bias, method == "ratios")):
        warn(f"{fault} Sample at more temperatures, or raise overlap in zv.temper.")
        flags.append(fault)
    choice = terms[-1].choice[0] if estimator else "chosen at each temperature"
    sums = (_sum([jackknives(term)[i] for term in terms], weights) for i in (0, 1))
    total = _named("log evidence", choice, flags, *sums)
    mean, se, plain, plain_se = (
        float(a[0]) for a in (total.mean, total.se, total.plain_mean, total.plain_se)
    )
    return Evidence(mean, se, bias, plain, plain_se, ladder, total.flags, total)


def _named(
    name: str, choice: str, flags: Iterable[str], found: Jackknife, plain: Jackknife
) -> Result:
    return Result((name,), {name: ()}, (choice,), (), tuple(dict.fromkeys(flags)), found, plain)


def _default_method(tempered: Tempered, ladder: Array) -> str:
    """Prefer the quadrature, which fails if E(0) is −∞, as it is when a scale may be near zero."""
    terms = [_cumulants(tempered.at(t), average) for t in ladder]
    bias = _bias(_weights(ladder, *_QUADRATURES["second_order"]), ladder, terms)
    better = abs(bias) > _LARGE_BIAS and _gap(tempered, ladder, 0.0, True) is None
    return "ratios" if better else "second_order"


def _bias(weights: Array, ladder: Array, terms: list[Result]) -> float:
    return float(np.sum((weights - _weights(ladder, *_HERMITE)) * [term.mean for term in terms]))


def _log_ratio(tempered: Tempered, t: float, above: float, estimator: Estimator | None) -> Result:
    draws = tempered.at(t)
    log_ratio = (above - t) * draws.quantities["log_likelihood"]
    return log_expectation(draws, {"a ratio": log_ratio}, estimator=estimator, check=False)


def _cumulants(draws: Draws, run: Any) -> Result:
    """Estimate the first three cumulants of log L, which are E(t), E′(t) and E″(t)."""
    values = draws.quantities["log_likelihood"]
    centre = np.average(values, weights=draws.weights)

    def cumulants(m: Array) -> Array:
        return np.array([centre + m[0], m[1] - m[0] ** 2, m[2] - 3 * m[0] * m[1] + 2 * m[0] ** 3])

    moments: Result = run(draws, (values - centre)[..., None] ** [1, 2, 3], check=False)
    return moments.transform(cumulants)


def _weights(ladder: Array, a: float, b: float, c: float) -> Array:
    """Return a rule's weights on E, E′ and E″ at each temperature, shape (T, 3)."""
    below, above = np.diff(ladder, prepend=0.0), np.diff(ladder, append=1.0)
    return np.column_stack(
        [a * (above + below), b * (above**2 - below**2), c * (above**3 + below**3)]
    )


def _sum(terms: list[Jackknife], weights: Array) -> Jackknife:
    """Add up weighted estimates.

    Leaving out the same group at every temperature allows for draws that serve several of them,
    and for chains that swap. The error is never below that for independent terms.
    """
    parts = [term.transform(row.__matmul__) for term, row in zip(terms, weights, strict=True)]
    return Jackknife.of(
        np.sum([part.mean for part in parts], axis=0),
        np.sum([part.deviations for part in parts], axis=0),
        np.hypot.reduce([part.se for part in parts]),
    )


def _gap(tempered: Tempered, ladder: Array, bias: float, ratios: bool) -> str | None:
    """Say if the temperatures are too far apart for the quadrature or for reweighting."""
    if abs(bias) > _LARGE_BIAS:
        return f"The quadrature's bias is about {bias:+.2g}, and itself uncertain at that size."
    sampled = tempered.temperatures
    for t, end in pairwise(ladder) if ratios else zip(ladder, ladder, strict=True):
        start = sampled[sampled <= t][-1]
        draws = tempered.at(start)
        overlap = overlap_of((end - start) * draws.quantities["log_likelihood"], draws.weights)
        if overlap < _LEAST_OVERLAP:
            return (
                f"Only {overlap:.1%} of the draws at temperature {start:.3g} stay effective at "
                f"{end:.3g}, so the estimate and its error are unreliable."
            )
    return None
