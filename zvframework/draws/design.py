"""How draws depend on one another, and hence how they may be grouped."""

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array, as_count
from zvframework.errors import InputError

GROUPS = 16  # of the jackknife: an interval from them is 9% wider than one from a known error
_MOST_GROUPS = 64  # more would hardly narrow an interval, and each has a fixed cost
_BATCHES = 128  # in all groups, whose means show whether the groups are long enough


@frozen
class Design:
    """The dependence between the draws of a chain. Different chains are independent.

    The default describes a Markov chain, and is safe for independent draws too.

    Parameters
    ----------
    serial : bool
        Whether consecutive units are correlated.
    unit : int
        Consecutive draws that belong together: 2 for antithetic pairs, or the number of
        walkers of an ensemble that is stored step by step.
    replicates : int, optional
        The number of independent stretches in each chain, within which the draws depend on each
        other in any way, as stratified ones do. Stretch i starts at ``draws * i // replicates``.
    """

    serial: bool = True
    unit: int = 1
    replicates: int | None = None

    def __attrs_post_init__(self) -> None:
        as_count(self.unit, "unit")
        if self.replicates is not None:
            as_count(self.replicates, "replicates")

    @property
    def coupled(self) -> bool:
        """Whether the draws were made dependent on purpose, to reduce the variance."""
        return not self.serial and (self.unit > 1 or self.replicates is not None)

    def replicate_edges(self, length: int) -> Array:
        """Return the draw at which each replicate of a chain starts, and then `length`."""
        count = self.replicates or 1
        if length < count:
            raise InputError(
                f"{length} draws per chain leave some of its {count} replicates empty. Take at "
                f"least {count} draws, or fewer replicates."
            )
        return length * np.arange(count + 1) // count

    def batches(self, chains: int, length: int, columns: int = 0) -> Array:
        """Cut the draws into jackknife groups, and each group into equally many batches.

        A group is a stretch of one chain, a set of whole chains, or whole replicates. Independent
        draws get more than 16 groups where refitting `columns` coefficients that often costs
        little.

        Parameters
        ----------
        chains, length : int
            The number of chains, and of draws in each.
        columns : int
            The number of controls.

        Returns
        -------
        array of int, shape (groups, batches + 1)
            The first row of each batch, and the end of the group, with chains laid end to end.
        """
        if self.replicates is not None:
            starts = length * np.arange(chains)[:, None] + self.replicate_edges(length)[:-1]
            count = min(starts.size, _MOST_GROUPS)
            cuts = np.append(starts, chains * length)[starts.size * np.arange(count + 1) // count]
            return self._checked(np.column_stack([cuts[:-1], cuts[1:]]))
        per_chain = length // self.unit
        units = chains * per_chain
        if not self.serial:
            affordable = units * self.unit // max(512, 64 * columns)
            count = min(units, max(GROUPS, min(affordable, _MOST_GROUPS)))
            cuts = units * np.arange(count + 1) // count
        elif chains > _MOST_GROUPS:
            cuts = per_chain * (chains * np.arange(2 * GROUPS + 1) // (2 * GROUPS))
        else:
            count = chains * min(per_chain, max(1, round(GROUPS / chains + 0.2)))
            cuts = units * np.arange(count + 1) // count
        sizes = np.diff(cuts)
        each = min(sizes.min(), -(-_BATCHES // len(sizes)))
        edges = cuts[:-1, None] + sizes[:, None] * np.arange(each + 1) // each
        return self._checked(self.unit * edges)

    @staticmethod
    def _checked(edges: Array) -> Array:
        if len(edges) < 2:
            raise InputError(
                "An error bar needs at least two draws, pairs or replicates. Take more draws."
            )
        return edges
