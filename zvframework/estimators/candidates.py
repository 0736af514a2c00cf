"""The estimators among which `zv.estimate` chooses when it is given none.

Limits that are called measured come from benchmarks/calibration.py and many_controls.py.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from attrs import frozen

from zvframework.draws.block import Block
from zvframework.draws.draws import Draws
from zvframework.estimators.estimator import Estimator
from zvframework.operators.reversible import ReversibleKernel
from zvframework.operators.schrodinger import Schrodinger
from zvframework.operators.stein_field import SteinField
from zvframework.rules.least_squares import DRAWS_PER_CONTROL, USUAL_CONTROLS
from zvframework.rules.minimum_norm import MinimumNorm
from zvframework.rules.own_coordinates import OwnCoordinates
from zvframework.rules.penalized import Lasso
from zvframework.trials.polynomial import Polynomial
from zvframework.trials.rkhs import KernelBasis

# Least squares. Degree 1 is exact for a Gaussian, so it is tried whenever the draws determine it.
_DRAWS_PER_PROMISING = 2  # for each control of a large fit that the smaller ones speak for
_HIGHEST_DEGREE = 6  # measured: beyond it the products lose their digits, and heavy tails do harm
_HIGHEST_FIELD_DEGREE = 4  # likewise

# Cost. A fit takes about draws × controls² multiplications.
_WORK = 1e11  # the most for one fit, a few seconds, unless that allows fewer than `USUAL_CONTROLS`
_CHEAP_CONTROLS = 300  # a fit of at most these, and of at most
_CHEAP_DEGREE = 4  # this degree, costs too little to be worth deciding about
_COEFFICIENTS = 2**21  # controls × quantities that are always granted, 16 MB; beyond them
_COPIES = 12  # this many such matrices, as the search may hold, must not outweigh f itself

# Stand-ins where least squares cannot fit a whole degree.
_CUBIC_DRAWS = 2000  # for own cubes, which on 200 draws miss the tails and cover 81%
_LASSO_DRAWS = 32  # two in each jackknife group; on fewer, the paths are slow and hard to judge
_DRAWS_PER_SQUARE = 20  # for each coordinate: fitting all squares then adds a tenth to the variance
_PENALTY_WORK = 6  # measured: this × max_controls² of its work takes as long as least squares

# Control functionals. Measured: they repay their time only in few dimensions.
_FUNCTIONAL_DIMENSIONS = 5
_MOST_FUNCTIONAL_DRAWS = 50_000  # on more they take several times as long as the polynomials
_CENTRES = 128  # so that the fit takes about as long as the polynomials
_FUNCTIONAL_STRETCH = 2  # times the median distance; narrower kernels gain little in heavy tails
_FUNCTIONAL_PENALTY = 0.01  # without one the fit is biased for jumps and mixtures

# Controls from a transition kernel.
_KERNEL_DEGREES = (1, 2)  # for which conditional means and covariances give Pg exactly
_MOST_KERNEL_CONTROLS = 100  # each costs several times as much as a gradient control
# Measured on mixtures: the control of a Gibbs label that changes less often than this lacks the
# rare values that balance its mean, and spoils the whole fit. With 10, intervals cover 80%.
_FEWEST_MOVES = 20
_MOST_DIFFERENCED = 12  # dimensions, beyond which finite differences cost more than a Gibbs sweep


@frozen
class Rung:
    """An estimator in a ladder of ever larger ones.

    Attributes
    ----------
    estimator : Estimator
    below : tuple of Estimator
        The smaller ones, whose losses tell whether this one is worth trying.
    cheap : bool
        Whether to fit it at the outset, when nested candidates share one pass over the draws.
    size : int
        The number of controls, where there are rungs below.
    most : float
        The most that it can promise: halvings of the loss of the last rung below.
    """

    estimator: Estimator
    below: tuple[Estimator, ...] = ()
    cheap: bool = False
    size: int = 0
    most: float = np.inf


def affordable_controls(draws: Draws, max_controls: int | None, quantities: int) -> int:
    """Return `max_controls`, or else the most that suit the `draws` and this many `quantities`."""
    if max_controls is not None:
        return max_controls
    by_work = min(int(np.sqrt(_WORK / draws.size)), draws.size // _DRAWS_PER_PROMISING)
    by_memory = max(_COEFFICIENTS // quantities, draws.size // _COPIES)
    return min(max(USUAL_CONTROLS, by_work), by_memory)


def default_candidates(
    sample: Block, max_controls: int | None = None, quantities: int = 1
) -> Iterator[Estimator]:
    """Yield the estimator of each of the `default_rungs`, which takes the same arguments."""
    return (rung.estimator for rung in default_rungs(sample, max_controls, quantities))


def default_rungs(sample: Block, max_controls: int | None, quantities: int) -> Iterator[Rung]:
    """Yield the rungs that suit the draws of `sample`, for a number of `quantities`.

    A least-squares fit has few enough controls for the draws to determine, and beyond degree 1
    at most `max_controls`. A penalised fit has its work limited in proportion to `max_controls`².
    """
    draws = sample.draws
    limit = affordable_controls(draws, max_controls, quantities)
    most = min(limit, draws.size // DRAWS_PER_CONTROL)
    usual = max_controls or USUAL_CONTROLS
    if gradient_serves(draws):
        yield from _polynomials(draws, limit)
        yield from _own_coordinates(draws, most, usual)
        if draws.dim > 1 and draws.size >= _LASSO_DRAWS and Polynomial(2).count(draws.dim) > most:
            yield from _quadratic_stand_ins(draws.size, draws.dim, quantities, usual)
        yield from _control_functionals(draws, usual)
    yield from kernel_rungs(sample, limit)


def kernel_rungs(sample: Block, max_controls: int | None) -> Iterator[Rung]:
    """Yield `ReversibleKernel` at each degree that suits the draws, if they carry a kernel."""
    dim, kernel, size = sample.draws.dim, sample.draws.kernel, sample.draws.size
    if kernel is None or sample.draws.log_weights is not None:
        return
    most = min(max_controls or size, size // DRAWS_PER_CONTROL)
    # With as many controls as distinct states any f fits, whatever the other states hold.
    states = len(np.unique(sample.x @ np.cos(np.arange(dim))))
    if states != 2**dim or not _binary(sample):  # or else there are no others
        most = min(most, states // 2)
    used = None
    if kernel.discrete and kernel.components():
        moves = sum(np.asarray((chain[1:] != chain[:-1]).sum(axis=0)) for chain in sample.draws.x)
        used = np.flatnonzero(moves >= _FEWEST_MOVES) if np.min(moves) < _FEWEST_MOVES else None
    for degree in _KERNEL_DEGREES:
        trial = Polynomial(degree, coordinates=used)
        free = degree == 1 and kernel.exact(trial)  # the conditional means are all that it takes
        affordable = free or Polynomial(degree).count(dim) <= _MOST_KERNEL_CONTROLS
        if affordable and 0 < trial.count(dim) <= most:
            yield Rung(Estimator(ReversibleKernel(), trial), cheap=True)


def _binary(sample: Block) -> bool:
    """Whether no step can leave the two values that each coordinate has in the `sample`."""
    low, high = sample.x.min(axis=0), sample.x.max(axis=0)
    u = ReversibleKernel().apply(Polynomial(2, cross_terms=False), sample)
    linear, squares = np.hsplit(u, 2)
    return bool(np.allclose(squares, (low + high) * linear, rtol=0, atol=1e-12))


def _polynomials(draws: Draws, limit: int) -> Iterator[Rung]:
    """Yield `Schrodinger` and `SteinField` at rising degrees, the smaller fits first."""
    dim, degrees = draws.dim, range(1, _HIGHEST_DEGREE + 1)
    scalars = tuple(Estimator(Schrodinger(), Polynomial(p)) for p in degrees)
    fields = tuple(Estimator(SteinField(), Polynomial(p)) for p in degrees[:_HIGHEST_FIELD_DEGREE])
    if dim + 2 < draws.size:
        yield Rung(scalars[0], cheap=True)
    # Degree 2 needs no promise from degree 1, which does nothing for an even f.
    sized = [
        (Polynomial(p).count(dim), p, scalars[p - 1], scalars[: p - 1] * (p > 2))
        for p in degrees[1:]
    ]
    if dim > 1:  # in one dimension the fields repeat the scalars
        # Fields of degree p hold the scalars of degree p + 1.
        sized += [
            (dim * (1 + Polynomial(p).count(dim)), p + 1, field, scalars[:2] + fields[: p - 1])
            for p, field in enumerate(fields, start=1)
        ]
    for size, degree, estimator, below in sorted(sized, key=lambda entry: entry[0]):
        promised = bool(below) and size > _CHEAP_CONTROLS
        if size <= min(
            limit, draws.size // (_DRAWS_PER_PROMISING if promised else DRAWS_PER_CONTROL)
        ):
            yield Rung(estimator, below, size <= _CHEAP_CONTROLS and degree <= _CHEAP_DEGREE, size)


def gradient_serves(draws: Draws) -> bool:
    """Whether the `draws` have a gradient that is worth its cost.

    It is not if it takes finite differences in many dimensions, where a kernel serves well. It is
    of no use if some coordinate is discrete, or if zeros stand for a density that is not known.
    """
    target, kernel = draws.target, draws.kernel
    if kernel is None or not draws.has_gradient or kernel.discrete:
        return draws.has_gradient and kernel is None
    if draws.stored_gradient is not None or target is None or target.has_gradient:
        return True
    boxed = draws.bounds is not None and np.isfinite(draws.bounds).all()  # so it may be uniform
    if not boxed and not np.any(target.log_density(np.asarray(draws.x[0, [0, -1]]))):
        return False
    return draws.dim <= _MOST_DIFFERENCED or not kernel.exact(Polynomial(1))


def _own_coordinates(draws: Draws, most: int, max_controls: int) -> Iterator[Rung]:
    """Yield a fit in each quantity's own coordinate, unless a cheap one has all of its degree."""
    degree = min(max(1, max_controls // draws.dim), 3 if draws.size >= _CUBIC_DRAWS else 2)
    if Polynomial(degree).count(draws.dim) > min(most, _CHEAP_CONTROLS):
        powers = Polynomial(degree, cross_terms=False)
        yield Rung(Estimator(Schrodinger(), powers, OwnCoordinates()), cheap=True)


def _quadratic_stand_ins(n: int, dim: int, quantities: int, max_controls: int) -> Iterator[Rung]:
    """Yield least squares on the squares alone, and the lasso on them and on all of degree 2."""
    lasso = Lasso(exact_degree=int(2 * dim <= n))  # if the draws determine degree 1 well
    squares = Polynomial(2, cross_terms=False)
    unpenalised: tuple[Estimator, ...] = ()
    if _DRAWS_PER_SQUARE * dim <= n and squares.count(dim) <= max_controls:
        unpenalised = (Estimator(Schrodinger(), squares),)
        yield Rung(unpenalised[0], cheap=True)
    for trial, below in ((squares, unpenalised), (Polynomial(2), ())):
        k = trial.count(dim)
        rank = min(n, k)
        # Each refit decomposes a matrix of k × rank, and then iterates on it for each quantity.
        work = k * rank * (1 + quantities)
        if 2 * rank <= max_controls and work <= _PENALTY_WORK * max_controls**2:
            # A penalty adds no function to a fit that the draws determine, so it gains little.
            yield Rung(Estimator(Schrodinger(), trial, lasso), below, size=k, most=1.0)


def _control_functionals(draws: Draws, max_controls: int) -> Iterator[Rung]:
    """Yield the Nyström approximation of the semi-exact form."""
    suited = draws.dim <= _FUNCTIONAL_DIMENSIONS and _CENTRES < draws.size <= _MOST_FUNCTIONAL_DRAWS
    if suited and Polynomial(2).count(draws.dim) + _CENTRES <= max_controls:
        family = KernelBasis(stretch=_FUNCTIONAL_STRETCH, degree=2, centres=_CENTRES)
        yield Rung(Estimator(SteinField(), family, MinimumNorm(_FUNCTIONAL_PENALTY)))
