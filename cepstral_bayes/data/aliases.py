"""Types for annotations. A `type` statement is lazy, so importing this does not load xarray."""

from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    import xarray as xr

type DataArray = xr.DataArray
type Dataset = xr.Dataset
type Variable = xr.Variable
type XarrayObject = xr.DataArray | xr.Dataset
# For a function that returns a DataArray if it is given one, and a Dataset if it is given one.
SameXarray = TypeVar("SameXarray", "xr.DataArray", "xr.Dataset")

# A cell of a text file is always text. A cell of a workbook may be a number.
type SheetCell = str | float
