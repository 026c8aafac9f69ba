"""Finding a layer of a stack that holds one value throughout because it holds no data."""

import numpy as np
import xarray as xr

from ...data.rasters.no_data import spelled_code
from ...data.rasters.packing import central_sample, stored_values
from ...data.tables.numbers import keeps_suspects
from ...errors import DataWarning, warn
from .dating import spelled_date
from .readings import some_of

_FEWEST_CELLS = 20
_KEPT_OF_A_LAYER = 2000
_FAR = 3.0  # in sds of the other layers' values
_COMMON = 0.01  # The other layers show that a value is real if this share of their cells hold it.


def warn_of_blank_layers(stack: xr.DataArray, layer: str) -> None:
    """Warn of a layer that holds one value, which is rare in the other layers and far from them.

    A dry day is flat too, but draws no warning, because wet days come near to its 0.
    """
    if keeps_suspects(stack.attrs.get("no_data")):
        return
    flat = {}
    varied = []
    for place in range(stack.sizes[layer]):
        sample = central_sample(stack.variable.isel({layer: place}))
        if len(sample) >= _FEWEST_CELLS and np.ptp(sample) == 0:
            flat[place] = float(sample[0])
        elif len(sample):
            varied.append(sample[:: 1 + len(sample) // _KEPT_OF_A_LAYER])
    if not (flat and varied):
        return
    others = np.concatenate(varied)
    if len(others) < _FEWEST_CELLS:
        return
    blanks: dict[float, list[str]] = {}
    for place, value in flat.items():
        is_far = abs(value - others.mean()) > _FAR * others.std()
        if is_far and np.mean(others == value) < _COMMON:
            whole = stack.variable.isel({layer: place})
            if whole.min() == whole.max():
                blanks.setdefault(value, []).append(spelled_date(stack[layer].values[place]))
    for value, labels in blanks.items():
        stored = stored_values(stack, xr.Variable((), value))
        number = spelled_code(float(stored.values.flat[0]))
        warn(
            f"At {layer} {some_of(labels)} every cell holds {number}, far from the other layers' "
            "values, so that scene may be blank. It is taken as data. Make it a gap with "
            f'no_data={number} (--no-data={number}), or confirm it with no_data="none".',
            DataWarning,
        )
