"""The acf of a product of components, by the cheapest method that is accurate for it."""

from collections.abc import Sequence
from functools import reduce
from operator import add, mul

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from ..arrays import Array
from ..ops.base import Tensor
from ..ops.cepstrum import mesh_acf
from ..ops.frequency import graded_rule, quadrature_acf
from ..ops.series import Reach

# The quadrature allows this many lags, for each unit of order, for a cepstral factor's acf.
_REACH_PER_ORDER = 24


class Factor:
    """The properties of a component that decide how the acf of a product is computed."""

    _white = False  # flat in frequency
    _mirror_symmetric = True  # even in each frequency alone
    _cepstral_order: tuple[int, int] | None = None  # if its log is a cosine series: see `_grid`
    _autoregressive = False  # AR1 x AR1, with the parameter "rho"
    _may_peak_at_pi = False
    _extra_lags = 0  # further lags that a quadrature allows, for features of unknown shape

    def _tensor(self, name: str) -> Tensor:
        raise NotImplementedError

    def _grid(self, order: tuple[int, int]) -> Tensor:
        raise NotImplementedError

    def _log_factor(self, down: Array | Tensor, across: Array | Tensor) -> Tensor:
        """The log density, broadcastable to (len(down), len(across))."""
        raise NotImplementedError


def product_log_density(
    factors: Sequence[Factor], down: Array | Tensor, across: Array | Tensor
) -> Tensor:
    return reduce(add, [factor._log_factor(down, across) for factor in factors])


def product_acf(factors: Sequence[Factor], max_lag: tuple[int | Tensor, int | Tensor]) -> Tensor:
    """Return the acf of one summand of a spectrum, at lags up to `max_lag`.

    Cepstral factors and white noise, with at most one AR1 factor, are summed on a mesh. Any other
    product needs a quadrature.
    """
    long = [factor for factor in factors if not (factor._cepstral_order or factor._white)]
    if len(long) > 1 or (long and not long[0]._autoregressive):
        return integrated_acf(factors, max_lag)
    scales = [factor._tensor("sigma") ** 2 for factor in factors if factor._white]
    if len(scales) == len(factors):
        down, across = (pt.eq(pt.arange(-lag, lag + 1), 0).astype("float64") for lag in max_lag)
        return reduce(mul, scales, down[:, None] * across[None, :])
    rho = long[0]._tensor("rho") if long else None
    grid, _ = _joint_grid(factors)
    return reduce(mul, scales, mesh_acf(grid, max_lag, rho))


def _joint_grid(factors: Sequence[Factor]) -> tuple[Tensor, tuple[int, int]]:
    """Return the coefficient grid of the product of the cepstral factors, and its order.

    Multiplying cepstral spectra adds their coefficients.
    """
    p, q = np.max([factor._cepstral_order or (0, 0) for factor in factors], axis=0).tolist()
    grids = [factor._grid((p, q)) for factor in factors if factor._cepstral_order]
    if not grids:
        return np.zeros((1, 1)), (p, q)
    return reduce(add, grids), (p, q)


def integrated_acf(
    factors: Sequence[Factor], max_lag: tuple[int | Tensor, int | Tensor], refinement: int = 1
) -> Tensor:
    """The acf by quadrature; NaN where the cepstral factor is too rough for the rule."""
    down, across = (
        int(lag.eval(mode="FAST_COMPILE")) if isinstance(lag, Variable) else lag for lag in max_lag
    )
    grid, order = _joint_grid(factors)
    extra = max(factor._extra_lags for factor in factors)
    both_ends = any(factor._may_peak_at_pi for factor in factors)
    margins = np.array([_REACH_PER_ORDER * (p + 1) + extra if p else extra for p in order])
    rules = [
        graded_rule(int(lag + margin), both_ends, refinement)
        for lag, margin in zip((down, across), margins, strict=True)
    ]
    symmetric = all(factor._mirror_symmetric for factor in factors)

    def density(down: Array, across: Array) -> Tensor:
        logs = product_log_density(factors, down, across)
        return pt.exp(pt.broadcast_to(logs, (len(down), len(across))))

    acf = quadrature_acf(density, (down, across), rules, symmetric)
    if max(order) == 0:
        return acf
    reach = Reach()(grid, 1e-10)
    return acf * pt.switch(pt.all((reach >= 0) & (reach <= margins)), 1.0, np.nan)
