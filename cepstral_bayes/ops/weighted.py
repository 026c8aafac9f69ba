"""The likelihood of weighted cells as Ops. See `solvers.weighted.WeightedCells`."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy import linalg

from ..solvers.algebra import Array
from ..solvers.weighted import WeightedCells, inverse_from
from .base import Tensor, as_float
from .likelihood import first_order_only, or_zero


class WeightedGramOp(Op):
    """As `Gram`, of `columns` (cell, field). The precision and its product carry the gradient."""

    def __init__(self, cells: WeightedCells, columns: Array) -> None:
        self.cells, self.columns = cells, columns

    def make_node(self, acfs: Tensor) -> Apply:
        count, fields = self.columns.shape
        shapes = [(), (fields, fields), (count, count), (count, fields)]
        return Apply(self, [as_float(acfs)], [pt.tensor(shape=shape) for shape in shapes])

    def perform(self, node: Apply, inputs: Any, storage: Any) -> None:
        root = self.cells.root(inputs[0])
        solved = linalg.cho_solve((root, True), self.columns, check_finite=False)
        log_det = np.array(2 * np.log(root.diagonal()).sum())
        results = log_det, self.columns.T @ solved, inverse_from(root), solved
        for cell, result in zip(storage, results, strict=True):
            cell[0] = result

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        if refusal := first_order_only(self, inputs, cotangents[2:]):
            return refusal
        by_log_det, by_gram = map(or_zero, cotangents[:2], outputs[:2])
        return [_Gradient(self.cells)(by_log_det, by_gram, *outputs[2:])]


class _Gradient(Op):
    def __init__(self, cells: WeightedCells) -> None:
        self.cells = cells

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [pt.dtensor3()])

    def perform(self, node: Apply, inputs: Any, storage: Any) -> None:
        by_log_det, by_gram, precision, solved = inputs
        storage[0][0] = self.cells.gradient(by_log_det * precision - solved @ by_gram @ solved.T)
