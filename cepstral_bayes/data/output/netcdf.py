"""Writing netCDF so that HDF5 never meets a full disk."""

import io
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .atomic import require_same
from .shielded import Shield
from .storable import with_storable_attrs

ROWS_AT_ONCE = 512


def blocks(shape: tuple[int, ...]) -> Iterator[tuple[int | slice, ...]]:
    """Indices that cover an array of maps in pieces of bounded size."""
    *layers, rows, cols = shape
    height = ROWS_AT_ONCE
    width = 8 * ROWS_AT_ONCE
    for *layer, row, col in product(
        *map(range, layers), range(0, rows, height), range(0, cols, width)
    ):
        yield (*layer, slice(row, min(row + height, rows)), slice(col, min(col + width, cols)))


def require_same_maps(data: xr.Dataset, written: Any) -> None:
    """Compare each variable of `data` with the array of its name in a file that is open."""
    for name, values in data.items():
        stored = written[name]
        for block in blocks(values.shape):
            require_same(np.array_equal(stored[block], values.variable[block], equal_nan=True))


def in_memory(tree: xr.DataTree) -> io.BytesIO:
    """The content of a netCDF file that holds the tree.

    `to_netcdf` gives the same, but first spends a second loading Dask, if that is installed.
    """
    import h5netcdf

    content = io.BytesIO()
    with h5netcdf.File(content, "w") as file:
        for node in tree.subtree:
            store = xr.backends.H5NetCDFStore(file, node.path, mode="w")
            with_storable_attrs(node.to_dataset(inherit=False).compute()).dump_to_store(store)
    return content


class _BlockWriter:
    """Takes the place of xarray's writer of arrays, and stops soon after a write has failed."""

    def __init__(self, shield: Shield) -> None:
        self._shield = shield

    def add(self, source: Any, target: Any, region: Any = None) -> None:
        for block in blocks(source.shape) if source.ndim > 1 else [...]:
            self._shield.raise_failure()
            target[block] = np.asarray(source[block])


def write_maps(data: xr.Dataset, path: Path) -> None:
    """Write maps that may be larger than memory, and read them back."""
    import h5netcdf
    import h5py

    with Shield() as shield, shield.open(path, "w") as raw, h5netcdf.File(raw, "w") as file:
        data.dump_to_store(xr.backends.H5NetCDFStore(file, mode="w"), writer=_BlockWriter(shield))
    with h5py.File(path, locking=False) as written:
        require_same_maps(data, written)
