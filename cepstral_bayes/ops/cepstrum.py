"""From cepstral coefficients to the log spectrum and the acf."""

from typing import Any, Literal, NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise

from ..errors import InputError
from .base import Tensor, as_float
from .kernels import NEGLIGIBLE
from .series import (
    ExponentialSeries,
    MeshAcf,
    MeshOutputs,
    Reach,
    convolve,
    correlate,
    integers,
    sides,
)

Pair = int | tuple[int, int]


def as_pair(value: object, what: str) -> tuple[Any, Any]:
    """Return (row, col) from one whole number or from two. A tensor is not checked."""
    pair = tuple(value) if isinstance(value, tuple | list | np.ndarray) else (value, value)
    whole = [isinstance(n, Variable) or (isinstance(n, int | np.integer) and n >= 0) for n in pair]
    if len(pair) != 2 or not all(whole):
        raise InputError(
            f"{what} must be a whole number from 0, or a (row, col) pair; got {value!r}."
        )
    row, col = (n if isinstance(n, Variable) else int(n) for n in pair)
    return row, col


def lags(order: Pair) -> NDArray[np.int64]:
    """The (row, col) lags of a cepstral model: (0, 0), then one of each mirror pair.

    Examples
    --------
    >>> lags(1).tolist()
    [[0, 0], [0, 1], [1, -1], [1, 0], [1, 1]]
    """
    p, q = as_pair(order, "order")
    return np.array([(i, j) for i in range(p + 1) for j in range(-q if i else 0, q + 1)])


def check_length(theta: Tensor, count: int, owner: str) -> Tensor:
    """Return `theta` as a vector of `count` coefficients, or raise if its length differs."""
    theta = as_float(theta)
    if theta.ndim == 0 and count == 1:
        theta = theta[None]
    message = f"theta has the wrong length: {owner} needs a vector of {count}, one for each lag"
    if theta.ndim != 1 or theta.type.shape[0] not in (None, count):
        raise InputError(f"{message}, but its shape is {theta.type.shape}.")
    if theta.type.shape[0] is None:
        theta = CheckAndRaise(InputError, message)(theta, pt.eq(theta.shape[0], count))
    return pt.specify_shape(theta, count)


def coefficient_grid(theta: Tensor, order: Pair) -> Tensor:
    """The coefficients at all lags, shape (2 p1 + 1, 2 p2 + 1), with (0, 0) in the middle."""
    p, q = as_pair(order, "order")
    theta = check_length(theta, len(lags(order)), f"order {(p, q)}")
    return pt.concatenate([theta[:0:-1], theta]).reshape((2 * p + 1, 2 * q + 1))


def grid_log_spectrum(grid: Tensor, row_frequencies: Tensor, col_frequencies: Tensor) -> Tensor:
    """Return log F(f) = the sum over all lags j of grid[j] cos(j . f), for a `coefficient_grid`.

    The result has shape (row frequencies, column frequencies).
    """
    down, across = (
        as_float(frequencies)[:, None] * (np.arange(n) - n // 2)
        for frequencies, n in zip((row_frequencies, col_frequencies), sides(grid), strict=True)
    )
    return pt.cos(down) @ grid @ pt.cos(across).T - pt.sin(down) @ grid @ pt.sin(across).T


def log_spectrum(
    theta: Tensor, order: Pair, row_frequencies: Tensor, col_frequencies: Tensor
) -> Tensor:
    """The log spectrum at every pair of the given frequencies.

    Parameters
    ----------
    theta : tensor_like
        Coefficients in the order of `lags`.
    order : int or (int, int)
    row_frequencies, col_frequencies : 1-D tensor_like
        In radians a cell.
    """
    return grid_log_spectrum(coefficient_grid(theta, order), row_frequencies, col_frequencies)


def mesh_acf(grid: Tensor, max_lag: Pair, rho: Tensor = None) -> Tensor:
    """The acf of a `coefficient_grid`, times AR1 x AR1 if `rho` is given."""
    wanted = integers(*as_pair(max_lag, "max_lag"))
    return MeshOutputs(*MeshAcf()(grid, np.zeros(0) if rho is None else rho, wanted)).acf


class MovingAverage(NamedTuple):
    """The four filters of Proposition 2.1 of McElroy and Holan (2014)."""

    causal: Tensor  # psi[j, k], at lag (j, k)
    skew: Tensor  # phi[j, k], at lag (-j, k)
    row: Tensor  # xi[j], at lag (j, 0)
    col: Tensor  # omega[k], at lag (0, k)


def ma_coefficients(theta: Tensor, order: Pair, max_lag: Pair | None = None) -> MovingAverage:
    """Moving-average filters whose convolution, on noise of variance exp(theta[0]), is the field.

    By default each runs until its coefficients are rounding error.
    """
    p, q = as_pair(order, "order")
    grid = coefficient_grid(theta, order)
    if max_lag is None:
        # Twice the coefficients, so that the bound also covers a one-sided series' growth.
        reach = Reach()(2 * grid, NEGLIGIBLE)
        max_lag = (reach[0], reach[1])
    rows, cols = (lag + 1 for lag in as_pair(max_lag, "max_lag"))
    series = ExponentialSeries()
    off_axes = np.outer(np.arange(p + 1) > 0, np.arange(q + 1) > 0)
    return MovingAverage(
        causal=series(grid[p:, q:] * off_axes, integers(rows, cols)),
        skew=series(grid[p::-1, q:] * off_axes, integers(rows, cols)),
        row=series(grid[p:, q, None], integers(rows, 1))[:, 0],
        col=series(grid[p, q:, None], integers(cols, 1))[:, 0],
    )


def _recursion_acf(theta: Tensor, order: Pair, max_lag: Pair) -> Tensor:
    """Compute the acf from psi, the convolution of the four filters of `ma_coefficients`.

    acf(h) = exp(theta[0, 0]) * sum over s of psi[s + h] psi[s]
    """
    causal, skew, row, col = ma_coefficients(theta, order)
    whole = convolve(convolve(convolve(causal, skew[::-1]), row[:, None]), col[None, :])
    wanted = as_pair(max_lag, "max_lag")
    unit = correlate(whole, whole, [2 * lag + 1 for lag in wanted], wanted)
    grid = coefficient_grid(theta, order)
    overflows = Reach()(2 * grid, NEGLIGIBLE).min() < 0
    return unit * pt.switch(overflows, np.nan, pt.exp(grid[*as_pair(order, "order")]))


def acf(
    theta: Tensor, order: Pair, max_lag: Pair, *, method: Literal["mesh", "recursion"] = "mesh"
) -> Tensor:
    """Autocovariances at lags up to `max_lag`, with lag zero in the middle.

    Both methods size themselves from the coefficients, so neither aliases nor truncates above
    rounding error. Coefficients that overflow give NaN.

    Parameters
    ----------
    theta : tensor_like
        Coefficients in the order of `lags`.
    order, max_lag : int or (int, int)
    method : {"mesh", "recursion"}
        Sum the spectrum over a mesh (fast), or use the recursions of Proposition 2.1.

    Examples
    --------
    >>> acf([0.0, 0.5], (0, 1), (0, 1)).eval(mode="FAST_COMPILE").round(4)
    array([[0.5652, 1.2661, 0.5652]])
    """
    if method == "recursion":
        return _recursion_acf(theta, order, max_lag)
    if method != "mesh":
        raise InputError(f'method must be "mesh" or "recursion"; got {method!r}.')
    return mesh_acf(coefficient_grid(theta, order), max_lag)


def inverse_acf(
    theta: Tensor, order: Pair, max_lag: Pair, *, method: Literal["mesh", "recursion"] = "mesh"
) -> Tensor:
    """The acf of the reciprocal spectrum, which the Whittle likelihood uses. See `acf`."""
    return acf(-as_float(theta), order, max_lag, method=method)
