"""Autocorrelation, effective sample sizes and R-hat. No lag crosses the end of a chain."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, Literal

import numpy as np
from scipy import special

from zvframework._utils.arrays import Array, as_float, indexed_names, require_finite
from zvframework._utils.blocks import cached_slices
from zvframework._utils.execution import run_on_cores
from zvframework._utils.memory import explained_shortage
from zvframework.errors import InputError

Method = Literal["geyer", "sokal", "batch_means"]

DIAGNOSTICS = ("r_hat", "ess_bulk", "ess_tail")
TAIL = 0.05  # beyond the quantiles of "ess_tail", as in Stan

_MOST_REMEMBERED = 2**16  # draws whose normal scores are kept for the next series, in 1 MB
_FEWEST = 4  # draws in a chain, so that each half has a variance


@explained_shortage(blas=False)
def autocorrelation(series: Any) -> Array:
    """Return the autocorrelation at every lag, averaged over the chains.

    Deviations are from the mean of all chains, so chains that disagree stay correlated at long
    lags.

    Parameters
    ----------
    series : array, shape (chain, draw, ...) or (draw,)

    Returns
    -------
    array, shape (draw, ...)
    """
    z, _, shape = _standardized(series)
    return _autocorrelation(z).reshape(-1, *shape)


@explained_shortage(blas=False)
def asymptotic_variance(series: Any, method: Method = "geyer") -> Array:
    """Estimate σ² = lim n·Var(mean) = τ·Var(f), where τ = 1 + 2 Σₜ ρₜ.

    Parameters
    ----------
    series : array, shape (chain, draw, ...) or (draw,)
    method : {"geyer", "sokal", "batch_means"}
        Geyer's initial monotone sequence, for reversible chains; Sokal's window, the first lag
        M ≥ 5τ(M); or the variance of the means of batches of √draws.

    Returns
    -------
    array, shape (...)
        τ is kept above 1/log₁₀(n), so negatively correlated chains get a positive variance.
    """
    z, sd, shape = _standardized(series)
    return np.asarray((_integrated_time(z, method) * sd**2).reshape(shape))


@explained_shortage(blas=False)
def effective_sample_size(series: Any, method: Method = "geyer") -> Array:
    """Return n/τ, the number of independent draws that would give as precise a mean.

    Each chain is split in halves, so that a trend counts as a disagreement between chains. The
    default is the estimate of Stan, and of ``arviz.ess(method="mean")``.

    Parameters
    ----------
    series : array, shape (chain, draw, ...) or (draw,)
    method : {"geyer", "sokal", "batch_means"}
        As for `asymptotic_variance`.

    Returns
    -------
    array, shape (...)
    """
    z, sd, shape = _standardized(series)
    if method == "geyer":
        return np.concatenate([_split_ess(_halves(part)) for part in _blocks(z)]).reshape(shape)
    z = _halves(z.transpose(2, 0, 1)).transpose(1, 2, 0)
    time = np.where(sd > 0, _integrated_time(z, method), 1.0)
    return np.asarray((z.shape[0] * z.shape[1] / time).reshape(shape))


@explained_shortage(blas=False)
def rhat(series: Any) -> Array:
    """Return the rank-normalised split R-hat of Vehtari et al. (2021), shape (...).

    It is the larger of the values for the series and for its distance from the median. A
    constant series gets 1, and chains that are stuck at different values get infinity.

    Parameters
    ----------
    series : array, shape (chain, draw, ...) or (draw,)

    Returns
    -------
    array, shape (...)
    """
    values, shape = _as_chains(series)
    return np.concatenate([_ranked(_halves(part))[1] for part in _blocks(values)]).reshape(shape)


def mixing_table(series: Any, tail: float = TAIL) -> dict[str, Array]:
    """Return the diagnostics of Vehtari et al. (2021), ranking the draws once for all of them.

    Parameters
    ----------
    series : array, shape (chain, draw, ...)
    tail : float
        The probability beyond each of the two quantiles of "ess_tail". The default is that of
        Stan and ArviZ 0.x. ArviZ 1.x takes one minus its ``ci_prob``.

    Returns
    -------
    dict of arrays, shape (...)
        "r_hat", "ess_bulk" and "ess_tail". All are NaN for chains of under 4 draws. A constant
        series has R-hat 1, and all its draws are effective.
    """
    given = np.shape(series)
    if len(given) > 1 and (given[1] < _FEWEST or 0 in given):
        return {key: np.full(given[2:], np.nan) for key in DIAGNOSTICS}
    values, shape = _as_chains(series)
    table = np.hstack(list(run_on_cores(_diagnostics, ((part, tail) for part in _blocks(values)))))
    return {key: column.reshape(shape) for key, column in zip(DIAGNOSTICS, table, strict=True)}


def mixing_of_batches(sums: Array, squares: Array, counts: Array) -> Array:
    """Return the three diagnostics of `mixing_table` for one quantity, from sums over batches.

    Parameters
    ----------
    sums : array, shape (4, half chain, batch)
        Of the normal scores, those of the distance from the median, and each tail's indicator.
    squares : array, shape (4, half chain)
        The sums of their squares.
    counts : array, shape (batch,)
        The draws in each batch.

    Returns
    -------
    array, shape (3,)
    """
    length, batches = counts.sum(), sums / counts
    n, means = length * sums.shape[1], sums.sum(axis=2) / length
    within = (squares / length - means**2).clip(min=0).mean(axis=1)
    variance, of_batches = within + means.var(axis=1), batches.var(axis=(1, 2))
    with np.errstate(all="ignore"):
        r_hat = np.sqrt((length - 1) / length * (1 + means.var(axis=1, ddof=1) / within))
        # The draws and the means of their batches have the same mean, and so the same error.
        ess = np.fmin(_split_ess(batches) * variance / of_batches, n * np.log10(n))
    r_hat, ess = np.where(variance > 0, r_hat, 1.0), np.where(variance > 0, ess, n)
    return np.array([r_hat[:2].max(), ess[0], ess[2:].min()])


def blom_scores(ranks: Array, n: float) -> Array:
    """Return the normal scores Φ⁻¹((r − ⅜)/(n + ¼)) of ranks r among n draws."""
    return np.asarray(special.ndtri((ranks - 3 / 8) / (n + 1 / 4)))


def _as_chains(series: Any) -> tuple[Array, tuple[int, ...]]:
    values = as_float(series, "series")
    values = values[None] if values.ndim == 1 else values
    if values.ndim < 2 or values.shape[1] < _FEWEST:
        raise InputError(
            f"The series has shape {np.shape(series)}, but (chain, draw, ...) or (draw,) is "
            "needed, with at least 4 draws. Pass one chain of shape (draw, m) as series[None]."
        )
    chains, length, *shape = values.shape
    names = indexed_names("series", tuple(shape))
    require_finite(values.reshape(chains * length, -1), "The series", length, names)
    return values.reshape(chains, length, -1), tuple(shape)


def _standardized(series: Any) -> tuple[Array, Array, tuple[int, ...]]:
    values, shape = _as_chains(series)
    z = values - values[0, 0]
    z -= z.mean(axis=(0, 1))
    size = np.abs(z).max(axis=(0, 1))
    z /= np.where(size > 0, size, 1.0)
    sd = z.std(axis=(0, 1))
    return z / np.where(sd > 0, sd, 1.0), sd * size, shape


def _autocorrelation(z: Array) -> Array:
    from scipy import fft

    length = z.shape[1]
    padded = fft.next_fast_len(2 * length, real=True)
    power = (np.abs(fft.rfft(z, padded, axis=1)) ** 2).mean(axis=0)
    rho = fft.irfft(power, padded, axis=0)[:length] / length
    rho[0] = 1.0
    return np.asarray(rho)


def _integrated_time(z: Array, method: Method) -> Array:
    chains, length, m = z.shape
    if method == "batch_means":
        size = int(length**0.5)
        means = z[:, length % size :].reshape(-1, size, m).mean(axis=1)
        time = size * means.var(axis=0, ddof=1)
    elif method == "geyer":
        pairs = _autocorrelation(z)[: length - length % 2].reshape(-1, 2, m).sum(axis=1)
        time = 2 * np.minimum.accumulate(np.maximum(pairs, 0.0)).sum(axis=0) - 1
    elif method == "sokal":
        rho = _autocorrelation(z)
        times = 2 * rho.cumsum(axis=0) - 1
        # Alternating correlations make τ small but decay no faster. The even lags show how fast.
        reach = np.maximum(times, np.repeat(2 * rho[::2].cumsum(axis=0) - 1, 2, axis=0)[:length])
        enough = np.arange(length)[:, None] >= 5 * reach
        window = np.where(enough.any(axis=0), enough.argmax(axis=0), times.argmax(axis=0))
        time = times[window, np.arange(m)]
    else:
        raise InputError(f'method must be "geyer", "sokal" or "batch_means", but is {method!r}.')
    return np.asarray(np.maximum(time, 1 / np.log10(max(chains * length, 10))))


def _blocks(values: Array) -> Iterator[Array]:
    """Yield a few quantities at a time, with shape (quantity, chain, draw)."""
    chains, length, m = values.shape
    for some in cached_slices(m, chains * length):
        yield np.ascontiguousarray(values[..., some].transpose(2, 0, 1))


def _halves(block: Array) -> Array:
    half = block.shape[2] // 2
    return np.concatenate([block[..., :half], block[..., -half:]], axis=1)


def _diagnostics(block: Array, tail: float) -> Array:
    split, ordered = _halves(block), np.sort(block.reshape(len(block), -1))
    scores, r_hat = _ranked(split)
    # No draw lies between an interpolated quantile and the order statistic below it.
    cuts = [ordered[:, int(p * (ordered.shape[1] - 1)), None, None] for p in (tail, 1 - tail)]
    return np.array(
        [r_hat, _split_ess(scores), np.minimum(*(_split_ess(split <= cut) for cut in cuts))]
    )


def _split_ess(split: Array) -> Array:
    """Return Stan's effective sample size, from chains that are already split."""
    from scipy import fft

    _, chains, length = split.shape
    n, means = chains * length, split.mean(axis=2)
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(split - means[..., None], padded).view(float)
    power = np.einsum("mcf,mcf->mf", spectrum, spectrum)
    covariance = fft.irfft(power[:, ::2] + power[:, 1::2], padded)[:, :length] / n
    within = covariance[:, :1] * length / (length - 1)
    total = covariance[:, :1] + means.var(axis=1, ddof=1, keepdims=True)
    varies = (split != split[:, :1, :1]).any(axis=(1, 2))
    rho = 1 - (within - covariance) / np.where(total > 0, total, 1.0)
    rho[:, 0] = 1.0

    # Geyer's monotone pairs, up to the first that is not positive. That one adds its even lag.
    count = max(1, (length - 1) // 2)
    even = rho[:, : 2 * count : 2]
    pairs = even + rho[:, 1 : 2 * count : 2]
    stop = np.logical_and.accumulate(pairs[:, :-1] > 0, axis=1).sum(axis=1, keepdims=True)
    kept = np.minimum.accumulate(pairs, axis=1).sum(axis=1, where=np.arange(count) < stop)
    last = np.take_along_axis(np.where(pairs >= 0, even, np.maximum(even, 0)), stop, axis=1)
    return np.asarray(
        np.where(varies, n / np.maximum(2 * kept + last[:, 0] - 1, 1 / np.log10(n)), n)
    )


def _ranked(split: Array) -> tuple[Array, Array]:
    """Return the normal scores of split chains, and their R-hat."""
    scores, ordered = _normal_scores(split)
    middle = ordered.shape[1] // 2
    median = ordered[:, middle - 1 : middle + 1].mean(axis=1)
    folded, _ = _normal_scores(np.abs(split - median[:, None, None]))
    return scores, np.maximum(_plain_rhat(scores), _plain_rhat(folded))


def _normal_scores(split: Array) -> tuple[Array, Array]:
    """Return the normal score of each value's rank, with ties averaged, and the sorted values."""
    m, chains, length = split.shape
    n = chains * length
    order = np.argsort(split.reshape(m, n))  # SciPy's stable sort takes five times as long
    order += n * np.arange(m)[:, None]
    ordered, new = split.take(order), np.ones((m, n), bool)
    new[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    starts = np.flatnonzero(new)
    ties = np.diff(starts, append=m * n)
    table = _all_scores if n <= _MOST_REMEMBERED else _all_scores.__wrapped__
    scores = np.empty(m * n)
    scores[order.ravel()] = np.repeat(table(n)[2 * (starts % n) + ties - 1], ties)
    return scores.reshape(split.shape), ordered


@lru_cache(maxsize=1)
def _all_scores(n: int) -> Array:
    """Return the normal scores of the ranks 1, 1½, …, n."""
    return blom_scores(np.arange(2, 2 * n + 1) / 2, n)


def _plain_rhat(split: Array) -> Array:
    length = split.shape[2]
    within = (split - split[..., :1]).var(axis=2, ddof=1).mean(axis=1)
    between = split.mean(axis=2).var(axis=1, ddof=1)
    with np.errstate(all="ignore"):
        ratio = np.sqrt((length - 1) / length + between / within)
    return np.where(np.ptp(split, axis=(1, 2)) == 0, 1.0, ratio)
