"""The acf of a product of components, by the cheapest method that is accurate for it."""

from functools import reduce
from operator import add, mul
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from ..ops.base import Tensor
from ..ops.cepstrum import mesh_acf
from ..ops.frequency import graded_rule, quadrature_acf
from ..ops.series import Reach
from .base import Component, Composite
from .cepstral import Cepstral
from .components import AR1, CustomSpectrum, Matern, Nugget

# The quadrature allows this many lags, for each unit of order, for a cepstral factor's acf.
_REACH_PER_ORDER = 24


def product_acf(factors: tuple[Component, ...], max_lag: tuple[Any, Any]) -> Tensor:
    """The acf of one summand of a spectrum."""
    long = [factor for factor in factors if not isinstance(factor, Cepstral | Nugget)]
    if len(long) > 1 or (long and not isinstance(long[0], AR1)):
        return integrated_acf(factors, max_lag)
    scales = [factor._tensor("sigma") ** 2 for factor in factors if isinstance(factor, Nugget)]
    if len(scales) == len(factors):
        down, across = (pt.eq(pt.arange(-lag, lag + 1), 0).astype("float64") for lag in max_lag)
        return reduce(mul, scales, down[:, None] * across[None, :])
    rho = long[0]._tensor("rho") if long else None
    return reduce(mul, scales, mesh_acf(_joint_grid(factors)[0], max_lag, rho))


def _joint_grid(factors: tuple[Component, ...]) -> tuple[Tensor, tuple[int, int]]:
    """Cepstral factors multiply by adding their coefficients."""
    cepstral = [factor for factor in factors if isinstance(factor, Cepstral)]
    p, q = (max((factor.order[axis] for factor in cepstral), default=0) for axis in (0, 1))
    grids = [factor._grid((p, q)) for factor in cepstral] or [np.zeros((1, 1))]
    return reduce(add, grids), (p, q)


def integrated_acf(
    factors: tuple[Component, ...], max_lag: tuple[Any, Any], refinement: int = 1
) -> Tensor:
    """The acf by quadrature; NaN where the cepstral factor is too rough for the rule."""
    down, across = (
        int(lag.eval(mode="FAST_COMPILE")) if isinstance(lag, Variable) else lag for lag in max_lag
    )
    grid, order = _joint_grid(factors)
    custom = any(isinstance(factor, CustomSpectrum) for factor in factors)
    both_ends = not all(isinstance(factor, Cepstral | Matern | Nugget) for factor in factors)
    margins = np.array([_REACH_PER_ORDER * (p + bool(p)) + 96 * custom for p in order])
    rules = [
        graded_rule(int(lag + margin), both_ends, refinement)
        for lag, margin in zip((down, across), margins, strict=True)
    ]
    symmetric = all(factor._mirror_symmetric for factor in factors)
    acf = quadrature_acf(Composite((factors,)).density, (down, across), rules, symmetric)
    if max(order) == 0:
        return acf
    reach = Reach()(grid, 1e-10)
    return acf * pt.switch(pt.all((reach >= 0) & (reach <= margins)), 1.0, np.nan)
