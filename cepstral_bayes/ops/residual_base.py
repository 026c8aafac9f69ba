"""A `ResidualBase` as an Op. The base is an input, so that refitting it changes no graph."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_type
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from .base import Tensor
from .likelihood import first_order_only, or_zero


class BaseValue(Op):
    """Its outputs are those of `residual_base.Evaluation`."""

    __props__ = ("features",)

    def __init__(self, features: int) -> None:
        self.features = features

    def make_node(self, base: Tensor, residual: Tensor, f: Tensor) -> Apply:
        outputs = [pt.dscalar(), pt.tensor(shape=(self.features,)), residual.type(), f.type()]
        return Apply(self, [base, residual, f], outputs)

    def perform(self, node: Apply, inputs: Any, storage: Any) -> None:
        base, residual, f = inputs
        for cell, result in zip(storage, base(residual, f), strict=True):
            cell[0] = np.asarray(result)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False] * 4, [True] * 4, [True] * 4]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        gradients = first_order_only(self, inputs[1:], cotangents[2:])
        if gradients is None:
            by_value, by_features = map(or_zero, cotangents[:2], outputs[:2])
            by_residual = _ByResidual()(inputs[0], outputs[2], by_value, by_features)
            gradients = [by_residual, by_value * outputs[3]]
        return [disconnected_type(), *gradients]


class _ByResidual(Op):
    __props__ = ()

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [inputs[1].type()])

    def perform(self, node: Apply, inputs: Any, storage: Any) -> None:
        base, slopes, by_value, by_features = inputs
        storage[0][0] = by_value * slopes + by_features @ base.feature_map
