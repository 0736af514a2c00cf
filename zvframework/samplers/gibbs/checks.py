"""Quick checks of a Gibbs sampler's blocks, made before any sampling."""

from collections.abc import Sequence

import numpy as np

from zvframework._utils.arrays import Array, explained_failure, indexed_names
from zvframework.errors import InputError, listed
from zvframework.samplers.gibbs.laws import Normal
from zvframework.samplers.gibbs.updates import ChainState, Conditional, CoordinateUpdate, Update
from zvframework.targets.base import Target

_MOST_COMPARED = 32  # conditionals, since each costs two evaluations of the whole density
_ATOM_COPIES = 8  # of at least 3 states: two fair coins differ in all 24 with chance 6e-8
_SHAPE_REMEDY = (
    "It receives a batch x of shape (n, dim), and then the latent summary if there is a Latent "
    "block. Parameters must broadcast to (n,) where the coordinate is an int, and to (n, q) for a "
    "sequence of q coordinates."
)


def coordinate_names(target: Target) -> Sequence[str]:
    """Return the names that the draws will have."""
    return indexed_names("x", (target.dim,)) if target.names is None else target.names


def block_name(target: Target, block: CoordinateUpdate) -> str:
    """Name a block after its coordinates."""
    known = target.names
    names = [f"x[{j}]" if known is None else known[j] for j in block.columns]
    return names[0] if len(names) == 1 else f"({listed(names, 3)})"


def require_all_coordinates(target: Target, blocks: Sequence[CoordinateUpdate]) -> None:
    """Check that the blocks move every coordinate, and no other."""
    moved = {j for block in blocks for j in block.columns}
    if max(moved, default=0) >= target.dim:
        raise InputError(
            f"A block updates coordinate {max(moved)}, but there are only {target.dim}, counted "
            "from 0."
        )
    if len(moved) < target.dim:
        left = [name for j, name in enumerate(coordinate_names(target)) if j not in moved]
        raise InputError(
            f"No block updates {listed(left)}, so the chain would never leave its starting value. "
            "Add a zv.gibbs.Conditional or a zv.gibbs.MetropolisStep."
        )


def known_moments(target: Target, block: Update, state: ChainState) -> int:
    """Try a block out, and return how many moments of its move are known."""
    if not isinstance(block, CoordinateUpdate):
        return 0
    what, n = f"The block of {block_name(target, block)}", len(state[0])
    given = tuple(member.copy() for member in state)
    with explained_failure(what, state[0], _SHAPE_REMEDY), np.errstate(all="ignore"):
        weight, values = block.outcomes(given, np.random.default_rng(0))[0]
        law = block.given(given) if isinstance(block, Conditional) else None
        moments = [] if law is None else [law.mean(), law.covariance()]
    if weight.shape != (n,) or values.shape != (n, len(block.columns)):
        raise InputError(
            f"{what} gave values of shape {values.shape} for {n} states. {_SHAPE_REMEDY}"
        )
    if not all(np.array_equal(*pair, equal_nan=True) for pair in zip(given, state, strict=True)):
        raise InputError(f"{what} changed its argument in place. Work on a copy.")
    return [moment is None for moment in [*moments, None]].index(True)


@np.errstate(all="ignore")
def has_atoms(block: Update, state: ChainState) -> bool:
    """Whether a block draws whole numbers, or can draw the same value twice, in some coordinate."""
    if not isinstance(block, Conditional):
        return False
    if type(block.given(state)).__module__ == Normal.__module__:  # all its laws have densities
        return False
    copies = tuple(np.repeat(member, _ATOM_COPIES, axis=0) for member in state)
    law, shape, rng = block.given(copies), block.shape(len(copies[0])), np.random.default_rng(0)
    one, other = (np.asarray(law.draw(rng, shape), dtype=float) for _ in range(2))
    return bool((one - other == 0).any() or (one % 1 == 0).all(axis=0).any())


@np.errstate(all="ignore")
def require_agreement(target: Target, blocks: Sequence[CoordinateUpdate], x: Array) -> None:
    """Compare the conditionals with the target's log density, at points that a sweep has spread.

    A log density that is constant stands for one that the user has not written down.
    """
    rng, x, only = np.random.default_rng(0), x.copy(), np.zeros(len(x), dtype=int)
    for block in blocks:
        block.move((x,), only, rng)
        if not np.isfinite(x).all():
            return  # the run itself says where
    conditionals = [block for block in blocks if isinstance(block, Conditional)]
    for block in conditionals[:: 1 + len(conditionals) // _MOST_COMPARED]:
        law, shape, y = block.given((x,)), block.shape(len(x)), x.copy()
        block.move((y,), only, rng)
        before, after = (law.log_density(z[:, block.columns].reshape(shape)) for z in (x, y))
        if before is None or after is None:
            continue
        stated = (after - before).reshape(len(x), -1).sum(axis=1)
        log_density = target.log_density(x)
        change = target.log_density(y) - log_density
        agree = np.abs(change - stated) <= 1e-4 * (1 + np.abs(stated)) + 1e-6 * np.abs(log_density)
        faulty = ~agree & np.isfinite(stated + log_density)
        if faulty.any() and change.any():
            row = faulty.argmax()
            raise InputError(
                f"The conditional of {block_name(target, block)} disagrees with "
                f"{type(target).__name__}.log_density: one move from x = "
                f"{np.array2string(x[row], precision=4, threshold=8)} changes its log density by "
                f"{stated[row]:.6g}, and the target's by {change[row]:.6g}. Correct one of them. "
                "Normal takes a standard deviation, and Gamma a rate."
            )
