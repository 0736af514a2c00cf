"""Pictures of the posterior, and of what the controls did. Each function returns a figure.

`names` chooses variables, such as "w", or their elements, such as "w[0]"; by default `forest`
shows all the quantities, and the others show the first few and say how many there are.
"""

from zvframework.plots.estimates import intervals, running_means, traces
from zvframework.plots.posterior import densities, forest

__all__ = ["densities", "forest", "intervals", "running_means", "traces"]
