"""The likelihood of weighted cells as Ops. See `solvers.weighted.WeightedCells`."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy import linalg

from ..arrays import Array
from ..solvers.weighted import WeightedCells, inverse_from
from .base import Tensor, as_float, store
from .likelihood import GramOutputs, first_order_only, or_zero


class WeightedGramOp(Op):
    """From the two acfs of `WeightedCells` to the `GramOutputs` of fixed columns X.

    X has shape (cells, k). The outputs are log det C, X' C^-1 X, C^-1 and C^-1 X.
    """

    def __init__(self, cells: WeightedCells, columns: Array) -> None:
        self.cells = cells
        self.columns = columns

    def make_node(self, acfs: Tensor) -> Apply:
        count, fields = self.columns.shape
        shapes = [(), (fields, fields), (count, count), (count, fields)]
        return Apply(self, [as_float(acfs)], [pt.tensor(shape=shape) for shape in shapes])

    def perform(
        self, node: Apply, inputs: Sequence[Array], storage: list[list[Array | None]]
    ) -> None:
        (acfs,) = inputs
        root = self.cells.root(acfs)
        solved = linalg.cho_solve((root, True), self.columns, check_finite=False)
        log_det = np.array(2 * np.log(root.diagonal()).sum())
        store(storage, GramOutputs(log_det, self.columns.T @ solved, inverse_from(root), solved))

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        terms = GramOutputs(*outputs)
        weights = GramOutputs(*cotangents)
        if refusal := first_order_only(self, inputs, [weights.precision, weights.solved]):
            return refusal
        by_log_det = or_zero(weights.log_det, terms.log_det)
        by_gram = or_zero(weights.gram, terms.gram)
        return [_Gradient(self.cells)(by_log_det, by_gram, terms.precision, terms.solved)]


class _Gradient(Op):
    """The gradient of `WeightedGramOp` with respect to the two acfs.

    With respect to C it is by_log_det C^-1 - (C^-1 X) by_gram (C^-1 X)'.
    """

    def __init__(self, cells: WeightedCells) -> None:
        self.cells = cells

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [pt.dtensor3()])

    def perform(
        self, node: Apply, inputs: Sequence[Array], storage: list[list[Array | None]]
    ) -> None:
        by_log_det, by_gram, precision, solved = inputs
        store(storage, self.cells.gradient(by_log_det * precision - solved @ by_gram @ solved.T))
