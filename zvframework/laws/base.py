"""The base class of conditional laws, which give each quantity a control of its own."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from zvframework._utils.arrays import Array
from zvframework.draws.block import Block
from zvframework.laws.links import Link, NamedLink

FOLDS = 4
"""Into which a learned law deals the draws. Each fold's law is learned from the other three."""

FEWEST_DRAWS = 100
"""Different points, without which neither a law nor its errors can be trusted."""

FITTED_ROWS = 4096
"""The draws to which a law's coefficients are fitted."""


class Given(NamedTuple):
    """What `ConditionalLaw.given` returns: arrays of shape (n, m), or that broadcast to it.

    Attributes
    ----------
    centre, scale : array
        Roughly the mean and the standard deviation of the index, given what is held fixed.
    score : array
        t = ∇·v + v·s, for a vector field v that raises z = (index − centre)/scale.
    stand_in : array, optional
        The index: a smooth function that is close to the quantity. By default the quantity itself.
    speed : array, optional
        v·∇z. By default 1.
    """

    centre: Array
    scale: Array
    score: Array
    stand_in: Array | None = None
    speed: Array | None = None


class ConditionalLaw(ABC):
    """An approximate law of each quantity y, given something that stays fixed while y moves.

    Let a vector field v raise z = (y − centre)/scale at unit speed, and leave the centre and the
    scale alone. With t = ∇·v + v·s, the function g′(z) + g(z)·t is then a control for every g. For
    any function H(y), such as y² or a step, the estimator picks the g that cancels H if z is
    independent of the rest and t is its score. It fits the shape of the law of z from t.

    A subclass must give `given`. Only t has to be right: a poor centre or scale lowers the gain,
    and causes no bias.

    Examples
    --------
    The coordinates of this target are nearly independent, so each moves along its own axis.

    >>> class Axes(zv.ConditionalLaw):
    ...     def given(self, block):
    ...         return 0.0, 1.0, block.gradient
    >>> x = np.log(np.random.default_rng(0).gamma(3, size=(4, 1000, 1)))
    >>> estimator = zv.Estimator(zv.Schrodinger(), zv.Polynomial(1), law=Axes())
    >>> draws = zv.Draws(x, gradient=3 - np.exp(x))
    >>> np.exp(zv.quantile(draws, 0.5, candidates=[estimator]).mean).round(3)
    array([2.674])
    """

    @abstractmethod
    def given(self, block: Block) -> tuple[Array | float | None, ...]:
        """Return the centre, the scale and the score t at the n draws of a `block`.

        Each has a column for each quantity that the law serves, or broadcasts to that shape. The
        values of all m quantities are in ``block.f``. A fourth entry may give a smooth index to
        use in place of y, and a fifth the speed v·∇z where that is not 1.
        """

    def adapt(self, sample: Block) -> ConditionalLaw:
        """Return the law to use on draws like `sample`, for the quantities in ``sample.f``.

        Wrap a law that learns many parameters here in `CrossFitted`.
        """
        return self

    def links(self, count: int) -> Sequence[Link | None]:
        """Return the rising map from each of `count` quantities to its index.

        None marks a quantity that the law does not serve. By default every map is the identity.
        """
        return [NamedLink()] * count

    def _beyond_the_draws(self) -> Array | float:
        """Return how far each served score may stray just beyond the draws, unseen among them."""
        return 0.0

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"
