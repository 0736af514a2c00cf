"""The candidate of the search for centred effects that stay dependent given the hubs.

On counts on a lattice, it gains about ten times as much as the other candidates.
"""

from zvframework.estimators.estimator import Estimator
from zvframework.hierarchy.arrow import ArrowFields, CouplingFields
from zvframework.hierarchy.fields import SkewedFields
from zvframework.hierarchy.structure import Hierarchy
from zvframework.operators.stack import Stack
from zvframework.operators.stein_field import SteinField

# The `sizes` of the arrow-shaped fields. The largest for which there is room is used.
_ARROWS = ((1, 1), (2, 1), (3, 1, 1), (4, 2, 1), (6, 3, 1))
_BESIDE_ARROWS = 30  # fields in the hubs, and at most as many for their coupling

MOST_HUBS = 8
"""With more hubs, the arrows reach too few of them, and do better with the scales alone."""


def arrows(hierarchy: Hierarchy, most: int) -> list[Estimator]:
    """Return a fit of at `most` so many arrow-shaped, coupling and hub fields, if any suits."""
    count, hubs, operator = len(hierarchy.local_positions), hierarchy.hubs, SteinField()
    shapes = [sizes for sizes in _ARROWS if count * sum(sizes) <= most - 2 * _BESIDE_ARROWS]
    if not shapes or not 0 < len(hubs) <= MOST_HUBS:
        return []
    coupling = CouplingFields(_BESIDE_ARROWS // (len(hubs) + 1), hierarchy)
    in_hubs = SkewedFields(3, _BESIDE_ARROWS, coordinates=hubs)
    stack = Stack(operator, (operator, coupling), (operator, in_hubs))
    return [Estimator(stack, ArrowFields(shapes[-1], hierarchy))]
