"""The plane on which draws with fixed or repeated coordinates lie."""

from attrs import frozen

from zvframework._utils.arrays import Array


@frozen(eq=False)
class Plane:
    """The points origin + x[free] @ basis, on which draws with redundant coordinates lie."""

    free: Array
    origin: Array
    basis: Array
    names: tuple[str, ...]

    def embed(self, y: Array) -> Array:
        """Map free coordinates to all coordinates."""
        x: Array = self.origin + y @ self.basis
        return x
