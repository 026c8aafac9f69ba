"""What a hand-written likelihood says of the cells that its indexing leaves out.

The graph keeps its shapes, so any distribution will do. Its selections, as in `rate[seen]`, become
inputs, and a layer's elements are pointed at the gaps in batches. Before that they are pointed at
one another, and must reproduce one another's densities. They do not if a covariate was indexed
outside the graph, and then the model says nothing of the gaps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.traversal import ancestors, toposort

from ...arrays import Array, Cells
from ...ops.base import Tensor
from .selections import Indexing, Selections, cell_indices, is_held
from .visits import Layering, Visit


class Batch(NamedTuple):
    elements: Cells
    cells: Cells  # the gap that each of them is pointed at
    pointers: list[Cells]  # the values of the graph's inputs that do so


class _Pointer(NamedTuple):
    """An input that says which positions of its origin a selection takes."""

    selection: Indexing
    tensor: Tensor
    grid_axes: dict[int, str]
    key_axes: dict[int, int]  # from an axis of the origin to that of the layers' key


def _rebuilt(output: Tensor, swaps: dict[Tensor, Tensor]) -> Tensor:
    """As `graph_replace`, but a mean over the observed cells stays that."""
    built = dict(swaps)
    held = [variable for variable in ancestors([output]) if is_held(variable)]
    for node in toposort([output], blockers=[*swaps, *held]):
        if any(source in built for source in node.inputs):
            twin = node.clone_with_new_inputs([built.get(source, source) for source in node.inputs])
            built.update(zip(node.outputs, twin.outputs, strict=True))
    return built.get(output, output)


class GapResponses:
    """`responder` takes a batch's pointers as its further inputs."""

    def __init__(
        self, selections: Selections, layering: Layering, values: Array, draws: xr.Dataset
    ) -> None:
        self._term = term = selections.term
        self._layers = layering.layers
        self._values = values
        self._last_draw = draws.sizes["chain"] * draws.sizes["draw"] - 1
        self._signal = np.random.default_rng(0).uniform(0.01, 0.1, term.shape)
        self._pointers = [self._pointer(selections, s, layering) for s in selections.outermost]
        rv = _rebuilt(term.graph, {p.selection.result.array: _gathered(p) for p in self._pointers})
        inputs = [pointer.tensor for pointer in self._pointers]
        self._log_density = term.log_density_of(rv, draws, inputs)
        self._expected = term.log_density(draws)(self._last_draw, self._signal)
        self._parameters = term.parameters(draws, rv, inputs)
        self.responder = term.responder(draws, rv, inputs)

    @staticmethod
    def _pointer(selections: Selections, selection: Indexing, layering: Layering) -> _Pointer:
        origin = selection.origin
        key = layering.key
        grid_axes = selections.grid_axes(origin)
        key_axes = {
            axis: place
            for axis, index in enumerate(origin.indices)
            for place, of_key in enumerate(key.axes if key else ())
            if origin.shape[axis] == of_key.length and (index == of_key.places[:, None]).all()
        }
        return _Pointer(selection, pt.tensor(shape=selection.result.shape), grid_axes, key_axes)

    def _pointed(self, elements: Cells, cells: Cells, level: Sequence[int]) -> list[Cells]:
        """The inputs that move these elements to these cells, at this level of the key."""
        places = cell_indices(cells, self._term.shape)
        inputs = []
        for selection, _, grid_axes, key_axes in self._pointers:
            result = selection.result
            origin = selection.origin
            indices = [index[elements] for index in origin.indices]
            for axis, place in key_axes.items():
                indices[axis][:] = level[place]
            for axis, way in grid_axes.items():
                indices[axis][:] = places[way][1][:, None]
            pointers = np.zeros(np.prod(result.shape, dtype=int), int)
            pointers[result.positions] = origin.positions
            if indices:
                pointers[result.positions[elements]] = np.ravel_multi_index(indices, origin.shape)
            inputs.append(pointers)
        return inputs

    def _reproduces(self, elements: Cells, layer: Visit) -> bool:
        """Whether these elements, pointed at a layer's observed values, give their densities."""
        seen = layer.elements[~np.isnan(self._values[layer.elements])]
        if not len(seen):
            return True
        # The largest value is tried in every place, as a hurdle's zero would hide the covariates.
        largest = seen[np.argmax(self._values[seen])]
        for targets in (
            np.resize(np.roll(seen, 1), len(elements)),
            np.full(len(elements), largest),
        ):
            values = np.nan_to_num(self._values)
            values[elements] = self._values[targets]
            pointers = self._pointed(elements, self._term.cells[targets], layer.level)
            found = self._log_density(self._last_draw, self._signal, more=[*pointers, values])
            if not np.allclose(found[elements], self._expected[targets], rtol=1e-9, atol=1e-12):
                return False
        return True

    def _elements_for(self, layer: Visit) -> Cells | None:
        """The elements that can stand for this layer's gaps."""
        if len(layer.elements) > 1:
            return layer.elements if self._reproduces(layer.elements, layer) else None
        # The layer is all but empty. Another stands for it, if that can stand for every layer.
        elements = max((other.elements for other in self._layers), key=len)
        return (
            elements if all(self._reproduces(elements, other) for other in self._layers) else None
        )

    def batches(self, layer: Visit) -> list[Batch]:
        """They cover the layer's gaps, apart from those where a parameter is NaN."""
        gaps = np.setdiff1d(np.arange(self._signal.size), self._term.cells[layer.elements])
        if not len(gaps) or (elements := self._elements_for(layer)) is None:
            return []
        usable: list[int] = []
        for batch in self._in_batches(elements, gaps, layer):
            parameters = self._parameters(self._last_draw, self._signal, more=batch.pointers)
            usable.extend(batch.cells[~np.isnan(parameters[batch.elements]).any(axis=1)])
        return self._in_batches(elements, np.array(usable, np.int64), layer)

    def _in_batches(self, elements: Cells, gaps: Cells, layer: Visit) -> list[Batch]:
        batches = []
        for start in range(0, len(gaps), len(elements)):
            cells = gaps[start : start + len(elements)]
            used = elements[: len(cells)]
            batches.append(Batch(used, cells, self._pointed(used, cells, layer.level)))
        return batches


def _gathered(pointer: _Pointer) -> Tensor:
    result = pointer.selection.result
    origin = pointer.selection.origin
    return result.array.type.filter_variable(origin.array.ravel()[pointer.tensor.astype("int64")])
