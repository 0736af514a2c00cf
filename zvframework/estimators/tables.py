"""What a result and a summary share: one row for each scalar quantity, to show and to export."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from zvframework._utils.arrays import Array
from zvframework._utils.extras import require
from zvframework._utils.names import Catalogue, VariableAxes, VariableShapes, dimensions, spans
from zvframework._utils.tabulate import MOST_ROWS, Table
from zvframework.errors import InputError


class Tabular:
    """The base of `Result` and `Summary`, which hold these fields and give `_table`."""

    __slots__ = ()

    names: tuple[str, ...]
    labels: tuple[str, ...]
    shapes: VariableShapes
    axes: VariableAxes
    flags: tuple[str, ...]

    __iter__ = None  # or Python would iterate through __getitem__

    def __contains__(self, name: object) -> bool:
        """Return whether ``self[name]`` finds anything."""
        return name in self._catalogue

    def __repr__(self) -> str:
        return self._table(MOST_ROWS).text()

    def _repr_html_(self) -> str:
        return self._table(MOST_ROWS).html()

    def _table(self, most: int | None) -> Table:
        """Return the cells of at most so many rows, and the notes."""
        raise NotImplementedError

    @property
    def _catalogue(self) -> Catalogue:
        return Catalogue(self.shapes, self.axes, self.names, self.labels)

    def _frame(self, columns: Mapping[str, Any], labels: bool = True, **attributes: Any) -> Any:
        """Return a pandas data frame, indexed by the `labels` or else by the names."""
        pandas = require("pandas")
        index = pandas.Index(self.labels if labels else self.names, name="name")
        frame = pandas.DataFrame(dict(columns), index)
        frame.attrs.update(attributes, flags=list(self.flags))
        return frame

    def _dataset(self, columns: Mapping[str, Array], labels: bool = True, **attributes: Any) -> Any:
        """Return an xarray dataset of each variable in its shape, after an axis of `columns`."""
        xarray, shapes = require("xarray"), self.shapes
        axes, scalars = (self.axes, self.labels) if labels else ({}, self.names)
        table, variables = np.array(list(columns.values())), {}
        dims, coords = dimensions(shapes, axes, ["statistic"])
        for name, span in spans(shapes).items():
            values = table[:, span].reshape(len(table), *shapes[name])
            key = name if shapes[name] else scalars[span.start]
            variables[key] = (["statistic", *dims[name]], values)
        if "statistic" in variables:
            raise InputError('The first axis is called "statistic". Rename that quantity.')
        attributes["flags"] = "\n".join(self.flags)
        return xarray.Dataset(variables, {"statistic": list(columns), **coords}, attributes)
