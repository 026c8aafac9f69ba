"""Finding no-data values that a raster does not declare, and declared ones that look like data.

A usual code such as -9999 that lies far from all other values is refused. Any other value is
only suspected, and by its place: measurements change gradually towards a real value, such as the
0 of a dry area, and they jump to a code.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...errors import DataWarning, InputError, warn
from ..aliases import DataArray
from ..tables.numbers import likely_no_data
from .packing import stored_values

Values = NDArray[np.float64]

# How many distinct values at each end of the range may be undeclared no-data values, plus one.
_EXTREMES = 3
# Codes that rasters use, besides those that tables use too: the limits of the wide types, and
# long runs of nines. No measurement lands on one by chance.
_WIDE_CODES = np.array(
    [
        *(
            sign * 2.0**bits + step
            for bits in (31, 32, 63, 64)
            for sign in (1, -1)
            for step in (0, -1)
        ),
        *(sign * (10.0**digits - 1) for digits in range(6, 11) for sign in (1, -1)),
        *(1 - 2.0**31, 1e20, -1e20),
    ]
)
# These are suspected even where other values lie on both sides of them.
_INNER_CODES = (0.0, -99.0, -999.0, -9999.0)
_FEWEST_CELLS = 5  # cells that must share a value before it is suspected
_FEWEST_VALUES = 10  # distinct other values; a raster with fewer may hold classes
_FEWEST_EDGES = 20  # edges between gaps and data that are needed to judge a declared value
_JUMP = 4.0  # the least jump to a code, in median steps between neighbours
_MOST_FLAT = 0.8  # the share of equal neighbours, above which every change is a jump
_LARGEST_SAMPLE = 200_000


class Suspects(NamedTuple):
    """Values of a raster that may mean no data, although they are not declared to."""

    usual: float | None = None  # a usual code, far from all other values
    likely: float | None = None  # a value to which its neighbours jump


class _Survey(NamedTuple):
    """The extreme values of one block of cells, and the values that behave as codes in it."""

    extremes: Values
    likely: list[float]


def neighbour_pairs(values: Values) -> tuple[Values, Values]:
    """The values of each two adjacent cells, along the last two axes."""
    first = np.concatenate([values[..., 1:, :], values[..., 1:]], axis=None)
    second = np.concatenate([values[..., :-1, :], values[..., :-1]], axis=None)
    return first, second


def _thinned(values: Values) -> Values:
    return values[:: 1 + len(values) // _LARGEST_SAMPLE]


def _beside(values: Values, marked: NDArray[np.bool_]) -> Values:
    """The known values of the cells that adjoin a marked one, once for each shared edge."""
    parts = []
    for cells, marks in ((values, marked), (values.T, marked.T)):
        parts += [cells[1:][marks[:-1] & ~marks[1:]], cells[:-1][marks[1:] & ~marks[:-1]]]
    beside = np.concatenate(parts)
    return beside[np.isfinite(beside)]


def _extremes(values: Values) -> Values:
    """The few lowest and the few highest distinct values, among which any usual code lies."""
    values = values[np.isfinite(values)]
    extremes = []
    for _ in range(_EXTREMES):
        if len(values):
            extremes += [values.min(), values.max()]
            values = values[(values > extremes[-2]) & (values < extremes[-1])]
    return np.array(extremes)


def _behaves_as_a_code(layer: Values, code: float) -> bool:
    """Whether many cells hold `code`, and it is far from all other values or reached by jumps."""
    marked = layer == code
    if marked.sum() < _FEWEST_CELLS:
        return False
    others = _thinned(layer[~marked & np.isfinite(layer)])
    distinct, counts = np.unique(others, return_counts=True)
    if len(distinct) < _FEWEST_VALUES:
        return False
    distances = np.abs(distinct - code)
    if distances.min() > np.ptp(distinct):
        return True
    # A code is far more common than the values next to it in size.
    share_of_nearest = counts[np.argsort(distances)[:3]].max() / len(others)
    if marked.sum() < 4 * share_of_nearest * (np.isfinite(layer).sum() - marked.sum()):
        return False
    rows = layer[:: 1 + layer.size // _LARGEST_SAMPLE]
    steps = np.abs(np.diff(np.where(rows == code, np.nan, rows)))
    steps = steps[np.isfinite(steps)]
    beside = _beside(layer, marked)
    if not (len(steps) and len(beside)) or np.mean(steps == 0) > _MOST_FLAT:
        return False
    jump = np.median(np.abs(beside - code))
    # The shore of a real extreme, however steep, is among the values nearest to it.
    is_ordinary_ground = jump > np.quantile(np.abs(others - code), 0.2)
    return bool(is_ordinary_ground and jump > _JUMP * np.median(steps[steps > 0]))


def _survey(block: ArrayLike) -> _Survey:
    values = np.asarray(block, float)
    likely = []
    for layer in values.reshape(-1, *values.shape[-2:]) if values.size else ():
        known = layer[np.isfinite(layer)]
        if len(known):
            candidates = dict.fromkeys((float(known.min()), float(known.max()), *_INNER_CODES))
            likely += [code for code in candidates if _behaves_as_a_code(layer, code)]
    return _Survey(_extremes(values), likely)


def usual_code_among(values: Values) -> float | None:
    """A usual code that lies far from all the other values."""
    distinct = np.unique(_extremes(values))
    is_wide = np.isin(distinct, np.r_[_WIDE_CODES, _WIDE_CODES.astype("float32")])
    others = distinct[~is_wide]
    for code in distinct[is_wide] if len(others) else ():
        if np.abs(others - code).min() > np.ptp(others):
            return float(code)
    usual = likely_no_data(others)
    return usual[0] if usual else None


def suspects_in(raster: DataArray) -> Suspects:
    """Look for undeclared no-data values, in one pass over what `decoded` returned.

    The suspects are given in the stored units, where those are known.
    """
    if raster.dtype.kind not in "fiu":
        return Suspects()
    values = raster.variable.squeeze()
    while values.ndim < 2:
        values = values.set_dims((f"_line{values.ndim}", *values.dims))
    stored = stored_values(raster.squeeze(), values)
    # A code may have been put in before the values were unpacked, or after.
    arrays = [values.data] if stored is values else [stored.data, values.data]
    if raster.chunks:
        import dask

        task = dask.delayed(_survey)
        blocks = [list(map(task, array.to_delayed(False).ravel())) for array in arrays]
        surveys = list(dask.compute(*blocks))
    else:
        surveys = [[_survey(array)] for array in arrays]
    extremes = [np.concatenate([block.extremes for block in blocks]) for blocks in surveys]
    usual = next((code for code in map(usual_code_among, extremes) if code is not None), None)
    likely = [code for block in surveys[0] for code in block.likely]
    if raster.chunks and likely:  # The lowest value of one block may be a lake.
        likely = [c for c in likely if c in (extremes[0].min(), extremes[0].max(), *_INNER_CODES)]
    return Suspects(usual, next(iter(likely), None))


def spelled_code(code: float) -> str:
    """A no-data value as text, with enough digits for the user to type it back."""
    if code % 1 == 0 and abs(code) < 1e12:
        return str(int(code))
    with np.errstate(over="ignore"):
        is_single = float(np.float32(code)) == code
    return f"{code:.9g}" if is_single else repr(float(code))


def usual_code_error(name: Hashable, code: float, mend: str) -> InputError:
    """The error for an undeclared usual code. `mend` is the advice, with {} for the number."""
    number = spelled_code(code)
    return InputError(
        f"{name or 'value'!r} holds {number}, far from its other values, and that often means no "
        f"data. {mend.replace('{}', number)}"
    )


def likely_code_message(name: Hashable, code: float, mend: str) -> str:
    number = spelled_code(code)
    return (
        f"Many cells of {name or 'value'!r} hold {number}, and the cells beside them are far from "
        f"it, so it may mean no data. It is taken as data. {mend.replace('{}', number)}"
    )


def query_suspects(name: Hashable, suspects: Suspects, no_data: object, mend: str) -> None:
    """Refuse a usual code, and warn of a likely one.

    If the user has named other codes in `no_data`, a usual code only draws a warning.
    """
    if suspects.usual is not None:
        error = usual_code_error(name, suspects.usual, mend)
        if no_data is None:
            raise error
        warn(f"no_data={no_data} leaves a suspect value as data: {error}", DataWarning)
    elif suspects.likely is not None:
        warn(likely_code_message(name, suspects.likely, mend), DataWarning)


def gaps_look_like(layer: Values, code: float) -> bool:
    """Whether the values approach `code` towards the gaps, as they would if it were real."""
    beside = _beside(layer, np.isnan(layer))
    if len(beside) < _FEWEST_EDGES:
        return False
    known = _thinned(layer[np.isfinite(layer)])
    if not known.min() - np.ptp(known) < code < known.max() + np.ptp(known):
        return False
    return bool(np.median(np.abs(beside - code)) < 0.4 * np.median(np.abs(known - code)))
