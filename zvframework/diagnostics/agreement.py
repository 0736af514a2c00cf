"""Whether the chains are what they claim to be: separate runs that have reached the same law."""

from __future__ import annotations

import numpy as np
from scipy import special

from zvframework._utils.arrays import Array
from zvframework.diagnostics.zero_mean import FALSE_ALARM
from zvframework.draws.block import Block
from zvframework.errors import listed

UNCONVERGED = 1.2
"""The R-hat from which the draws say nothing about the regions between and beyond the chains."""

# Batch means average over the walkers, and miss those that stay apart. An ensemble that is long
# enough for its error bars has an R-hat of 1.02.
_WALKERS_APART = 1.05
_STRETCH = 8  # moves in a row, which a chain with that many different states never makes twice
_COPIED = 0.1  # the share of such stretches that are repeats; two copies among 16 chains give 0.06
_COMPARED_VALUES = 2**20  # at the ends of the chains, where copies are looked for


def broken_chains(sample: Block) -> str | None:
    """Describe a fault of the chains under which no control can be trusted."""
    if not sample.draws.design.serial:
        return None
    return stuck_chains(sample) or _copies(sample) or _high_r_hat(sample)


def stuck_chains(sample: Block) -> str | None:
    """Describe the chains that never moved."""
    draws = sample.draws
    if draws.length < 16:
        return None
    probes = (
        np.arange(draws.chains)[:, None] * draws.length + (draws.length - 1) * np.arange(4) // 3
    )
    x = sample.at(probes.ravel()).x.reshape(draws.chains, 4, -1)
    suspects = np.flatnonzero((x == x[:, :1]).all(axis=(1, 2)))
    stuck = [c for c in suspects if bool((draws.x[c] == x[c, 0]).all())]
    if not stuck:
        return None
    return (
        f"{listed(f'chain {c}' for c in stuck).capitalize()} never moved, counting from 0. "
        "Sample again with a smaller step or another starting point."
    )


def not_converged(r_hat: float, name: str, *, walkers: bool = False) -> str:
    """Return the warning for a high R-hat."""
    return (
        f"The {'walkers' if walkers else 'chains'} have not converged: R-hat is {r_hat:.2f} for "
        f"{name}. Run them longer, or look for a second mode."
    )


def _copies(sample: Block) -> str | None:
    """Look, at the ends of the chains, for stretches that occur twice.

    Chains with one seed and different starts draw together, so values that agree to a
    ten-thousandth of their spread count as the same.
    """
    draws = sample.draws
    length = min(draws.length, _COMPARED_VALUES // (draws.chains * max(draws.dim, 64)))
    if length < 2 * _STRETCH or draws.run is not None:  # our samplers never repeat themselves
        return None
    rows = draws.length * np.arange(1, draws.chains + 1)[:, None] - np.arange(length, 0, -1)
    x = Block(draws, rows.ravel()).x
    moves = np.subtract(x.T, x[0, :, None], order="C")
    spread = np.maximum(moves.max(axis=1), -moves.min(axis=1))
    weights = np.cos(np.arange(draws.dim)) / np.where(spread > 0, spread, 1)
    states = np.round(1e4 * weights @ moves)
    moved = np.flatnonzero(np.diff(states, prepend=np.nan))
    if len(moved) < 2 * _STRETCH:
        return None
    stretches = np.lib.stride_tricks.sliding_window_view(states[moved].astype(np.int64), _STRETCH)
    keys = stretches @ 100_003 ** np.arange(_STRETCH)  # it may wrap
    if np.count_nonzero(np.diff(np.sort(keys)) == 0) * draws.chains < _COPIED * len(moved):
        return None  # even if all repeats were in one chain
    varied = np.asarray(np.diff(np.sort(stretches, axis=1)).all(axis=1))
    keys = keys[varied]
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    chains, repeats = moved[: len(varied)][varied] // length, first[which] != np.arange(len(keys))
    shares = np.bincount(chains, repeats, draws.chains) * draws.chains / len(moved)
    if shares.max() < _COPIED:
        return None
    copy = int(shares.argmax())
    source = np.bincount(chains[first[which]][repeats & (chains == copy)]).argmax()
    what = "earlier draws of its own" if source == copy else f"those of chain {source}"
    return (
        f"The draws of chain {copy} are copies of {what}, counting from 0, as happens when runs "
        "have the same seed. So the errors are too small. Keep one of each set of identical "
        "chains, or sample again with a seed for each."
    )


def _high_r_hat(sample: Block) -> str | None:
    """Find the split R-hat of a subsample by an analysis of variance, with each walker a chain."""
    draws = sample.draws
    chain, draw = np.divmod(sample.index, draws.length)
    walker = chain * draws.design.unit + draw % draws.design.unit
    halves = 2 * walker + (2 * draw >= draws.length)
    order = np.argsort(halves, kind="stable")
    starts = np.flatnonzero(np.diff(halves[order], prepend=-1))
    n, count = len(order), len(starts)
    if count < 2 or n < 2 * count:
        return None
    values, names = sample.x, list(sample.names)
    if sample.quantities is not None:
        values, names = np.hstack([values, sample.f]), [*names, *sample.quantities.labels]
    z = _standardised(values[order])
    z = np.hstack([z, _standardised(np.abs(z))])
    sizes = np.diff(starts, append=n)
    explained = (np.add.reduceat(z, starts) ** 2 / sizes[:, None]).sum(axis=0) / n
    ratios = explained / (count - 1) / (np.maximum(1 - explained, 1e-6) / (n - count))
    j, walkers = int(ratios.argmax()), draws.design.unit > 1
    r_hat = np.sqrt(max(1 + (ratios[j] - 1) * count / n, 1))
    by_chance = special.fdtri(count - 1, n - count, 1 - FALSE_ALARM / len(ratios))
    if ratios[j] < by_chance or r_hat < (_WALKERS_APART if walkers else UNCONVERGED):
        return None
    name = names[j] if j < len(names) else f"the spread of {names[j - len(names)]}"
    return not_converged(r_hat, name, walkers=walkers)


def _standardised(values: Array) -> Array:
    z = values - values[0]
    z /= np.abs(z).max(axis=0).clip(min=np.finfo(float).tiny)
    z -= z.mean(axis=0)
    return np.asarray(z / np.sqrt(np.einsum("nc,nc->c", z, z) / len(z)).clip(min=1e-6))
