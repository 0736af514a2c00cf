"""Testing that many autocorrelated, possibly skewed series all have mean zero."""

from collections.abc import Callable
from enum import IntEnum

import numpy as np
from attrs import frozen
from scipy import special

from zvframework._utils.arrays import Array
from zvframework.diagnostics.tails import MOST_SUSPECTS

FALSE_ALARM = 1e-3
"""The chance that a test warns of valid draws, over all the series that it looks at."""

_FALSE_REFUSAL = 1e-7  # and the chance that it calls its finding decisive
_SKEW_FACTOR = 3.0  # a sample that misses a long tail also understates the skewness
# The floor on each variance draws on the other series, which multiplies the degrees of freedom by
# up to this. Without it, a slightly wrong gradient passes several times as often.
_MOST_POOLED = 4


class Verdict(IntEnum):
    """How strongly the draws speak against a mean of zero."""

    PASSED = 0
    DOUBTFUL = 1
    DECISIVE = 2


@frozen
class Outcome:
    """A verdict, and the column that led to it with its mean and standard error."""

    verdict: Verdict = Verdict.PASSED
    column: int = 0
    mean: float = 0.0
    se: float = 0.0


@frozen(eq=False)
class GroupTotals:
    """Weighted sums of c series within each jackknife group.

    Attributes
    ----------
    weight : array, shape (groups,)
    sums : array, shape (groups, c)
    mean_square : array, shape (c,)
    draws : float
        How many equally weighted draws the sums are worth.
    """

    weight: Array
    sums: Array
    mean_square: Array
    draws: float

    def test(
        self,
        values: Callable[[Array], Array],
        slack: Array | float,
        *,
        selected: float = 0.0,
    ) -> Outcome:
        """Test every mean against zero.

        Parameters
        ----------
        values : callable
            Returns single draws of the given columns, shape (n, len(columns)). It is called only
            for those that look wrong, to allow for their skewness.
        slack : float or array, shape (c,)
            How far from zero a valid mean may lie for other reasons than sampling.
        selected : float
            A further slack for series that were chosen on these draws, in units of their root
            mean square over √ESS.

        Returns
        -------
        Outcome
        """
        groups, count = self.sums.shape
        if not count:
            return Outcome()
        total = self.weight.sum()
        mean = self.sums.sum(axis=0) / total
        variance = np.maximum(self.mean_square - mean**2, 1e-14 * self.mean_square) + 1e-300
        spread = (self.sums - self.weight[:, None] * mean) / total
        by_groups = np.einsum("gc,gc->c", spread, spread) * groups / (groups - 1)
        # A few groups estimate a variance poorly, so none falls below the columns' typical one.
        times = np.sort(by_groups * self.draws / variance)
        floor = max(times[count // 2], 1.0) * variance / self.draws
        # Pairs and strata can beat independent draws by more than chance explains.
        floor = np.minimum(floor, 100 * by_groups + variance * (16 / self.draws) ** 2)
        se = np.sqrt(np.maximum(by_groups, floor))
        slack = slack + selected * se * np.sqrt(self.mean_square / variance)
        t = (np.abs(mean) - slack) / se
        freedom = (groups - 1) * min(count, _MOST_POOLED)
        limits = -special.stdtrit(freedom, np.array([FALSE_ALARM, _FALSE_REFUSAL]) / (2 * count))
        suspects = np.flatnonzero(t > limits[0])
        if not len(suspects):
            return Outcome()
        suspects = suspects[np.argsort(-t[suspects])[:MOST_SUSPECTS]]
        # Orient each series so that a long right tail would explain its mean.
        draws = values(suspects) * -np.sign(mean[suspects])
        draws = draws - draws.mean(axis=0)
        draws /= np.maximum(np.sqrt((draws**2).mean(axis=0)), 1e-300)
        skewness = _SKEW_FACTOR * np.maximum((draws**3).mean(axis=0), 0)
        # The Cornish–Fisher correction for a Studentised mean.
        z, skew = limits[:, None], skewness * se[suspects] / np.sqrt(variance[suspects])
        verdicts = (t[suspects] > z + skew * (2 * z**2 + 1) / 6).sum(axis=0)
        worst = suspects[np.argmax(verdicts)]
        return Outcome(Verdict(verdicts.max()), int(worst), float(mean[worst]), float(se[worst]))
