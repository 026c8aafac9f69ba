"""Covariates that are NaN where no response was observed.

Such a NaN does not reach the density, but it spoils the gradient, in which it is multiplied by 0.
So the density takes another number in its place, once that is seen to change no value.
"""

from collections.abc import Collection

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import clone_replace
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs

from ...arrays import Array
from ...errors import InputError
from ...ops.base import Tensor
from ...ops.tape.function import Function


def without_missing_covariates(
    name: str, term: Tensor, point: Tensor, start: Array, responses: Collection[Tensor] = ()
) -> Tensor:
    """`term`, a function of `point` that belongs to the variable `name`, with no NaN in its data.

    In `responses`, a NaN marks a gap, and stays. So does one that the model itself looks for.
    """
    incomplete = _incomplete_data(term, responses)
    if not incomplete:
        return term
    filled = clone_replace(term, {leaf: _filled(leaf, data) for leaf, data in incomplete.items()})
    both = Function(point, [term, filled])
    # At the start itself most coefficients are 0, and so would hide what they multiply.
    points = start + np.random.default_rng(0).uniform(-0.1, 0.1, (3, len(start)))
    as_given, as_filled = np.stack([both(near) for near in points], axis=1)
    if np.allclose(as_given, as_filled, rtol=1e-12, atol=0):
        return filled
    if not np.isfinite(as_given).all() and np.isfinite(as_filled).all():
        raise InputError(
            f"The density of {name} is not finite, because its data have missing values (NaN) "
            f"that reach an observed cell: {_described(incomplete)}. Give those values, or make "
            "the response a gap wherever they are missing."
        )
    return term


def _incomplete_data(term: Tensor, responses: Collection[Tensor]) -> dict[Tensor, Array]:
    incomplete = {}
    for leaf in graph_inputs([term]):
        if leaf in responses or not isinstance(leaf, Constant | SharedVariable):
            continue
        data = leaf.data if isinstance(leaf, Constant) else leaf.get_value(borrow=True)
        if isinstance(data, np.ndarray) and data.dtype.kind == "f":
            missing = np.isnan(data)
            if missing.any() and not missing.all():  # a lone NaN is part of some formula
                incomplete[leaf] = data
    return incomplete


def _filled(leaf: Tensor, data: Array) -> Tensor:
    """With a value that the data have elsewhere, and so one that the model can take."""
    usual = np.nanquantile(data, 0.5, method="nearest")
    if isinstance(leaf, Constant):
        return type(leaf)(leaf.type, np.where(np.isnan(data), usual, data))
    return pt.switch(pt.isnan(leaf), usual, leaf).astype(leaf.dtype)


def _described(incomplete: dict[Tensor, Array]) -> str:
    parts = [
        f"{leaf.name or f'an array of shape {data.shape}'} is NaN in {np.isnan(data).sum()} "
        f"places, first at {np.argwhere(np.isnan(data))[0].tolist()}"
        for leaf, data in incomplete.items()
    ]
    return "; ".join(parts)
