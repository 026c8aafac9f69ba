"""A `ResidualBase` as an Op. The base is an input, so that refitting it changes no graph."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_type
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from ...ops.base import Tensor, store
from ...ops.likelihood import first_order_only, or_zero
from .residual_base import BaseOutputs


class BaseValue(Op):
    """Evaluates a `ResidualBase` at a residual and at f. Its outputs are those of `BaseOutputs`."""

    __props__ = ("features",)

    def __init__(self, features: int) -> None:
        self.features = features

    def make_node(self, base: Tensor, residual: Tensor, f: Tensor) -> Apply:
        outputs = [pt.dscalar(), pt.tensor(shape=(self.features,)), residual.type(), f.type()]
        return Apply(self, [base, residual, f], outputs)

    def perform(self, node: Apply, inputs: Any, storage: Any) -> None:
        base, residual, f = inputs
        store(storage, [np.asarray(result) for result in base(residual, f)])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False] * 4, [True] * 4, [True] * 4]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        base, residual, f = inputs
        terms = BaseOutputs(*outputs)
        weights = BaseOutputs(*cotangents)
        gradients = first_order_only(self, [residual, f], [weights.by_residual, weights.by_f])
        if gradients is None:
            by_value = or_zero(weights.value, terms.value)
            by_features = or_zero(weights.features, terms.features)
            by_residual = _ByResidual()(base, terms.by_residual, by_value, by_features)
            gradients = [by_residual, by_value * terms.by_f]
        return [disconnected_type(), *gradients]


class _ByResidual(Op):
    """The gradient in the residual: by_value * slopes + by_features @ feature_map."""

    __props__ = ()

    def make_node(self, base: Tensor, slopes: Tensor, *weights: Tensor) -> Apply:
        return Apply(self, [base, slopes, *weights], [slopes.type()])

    def perform(self, node: Apply, inputs: Any, storage: Any) -> None:
        base, slopes, by_value, by_features = inputs
        store(storage, by_value * slopes + by_features @ base.feature_map)
