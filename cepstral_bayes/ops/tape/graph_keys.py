"""Keys by which the work done on one graph is found again for an equal graph."""

import copy
import hashlib
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pytensor
from pytensor.graph import clone_replace
from pytensor.graph.basic import Constant
from pytensor.graph.op import Op
from pytensor.graph.traversal import graph_inputs, toposort
from scipy import sparse

from ..base import Tensor

# The Ops of these packages are equal only if they compute the same. A user's Op may hold data
# that its `__props__` leave out.
_TRUSTED_PACKAGES = ("pytensor", "pymc", __name__.partition(".")[0])


class _NoKeyError(Exception):
    """The graph holds something whose content cannot be compared."""


def graph_key(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Hashable | None:
    """A key that two graphs share only if they compute the same function of their inputs.

    It is None if the graph holds anything that a key could not cover.
    """
    try:
        key = (pytensor.config.floatX, _structure(inputs, outputs))
        hash(key)
    except (_NoKeyError, TypeError):
        return None
    return key


def with_own_constants(outputs: Sequence[Tensor]) -> list[Tensor]:
    """Copy a graph with its constant arrays, so that a user's later changes cannot reach it.

    Otherwise an array that was changed in place would no longer match the graph's key.
    """
    copies = {
        leaf: type(leaf)(leaf.type, copy.deepcopy(leaf.data))
        for leaf in graph_inputs(outputs)
        if isinstance(leaf, Constant) and _is_array(leaf.data)
    }
    return clone_replace(list(outputs), copies)


def _is_array(data: object) -> bool:
    return isinstance(data, np.ndarray) or sparse.issparse(data)


def _structure(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Hashable:
    """Describe a graph by its input types, its steps in order, and its outputs."""
    names: dict[Tensor, Hashable] = {variable: i for i, variable in enumerate(inputs)}

    def name_of(variable: Tensor) -> Hashable:
        if variable not in names:
            if not isinstance(variable, Constant):
                raise _NoKeyError
            names[variable] = (variable.type, _content(variable.data))
        return names[variable]

    steps = []
    for step, node in enumerate(toposort(outputs)):
        operands = tuple(map(name_of, node.inputs))
        steps.append((_op_key(node.op), operands, tuple(output.type for output in node.outputs)))
        names |= {variable: (step, i) for i, variable in enumerate(node.outputs)}
    input_types = tuple(variable.type for variable in inputs)
    return input_types, tuple(steps), tuple(map(name_of, outputs))


def _op_key(op: Op) -> Hashable:
    """Return a key for an Op, which covers any graph or Op inside it."""
    if type(op).__module__.partition(".")[0] not in _TRUSTED_PACKAGES:
        raise _NoKeyError
    if hasattr(op, "inner_outputs"):  # a loop, or a graph that is wrapped as one Op
        return op, _structure(op.inner_inputs, op.inner_outputs)
    for attribute in ("core_op", "scalar_op"):
        if isinstance(wrapped := getattr(op, attribute, None), Op):
            return op, _op_key(wrapped)
    return op


def _content(data: Any) -> Hashable:
    """Return a key for a constant's value. An array is represented by its checksum."""
    if type(data) is np.ndarray and not data.dtype.hasobject:
        digest = hashlib.blake2b(np.ascontiguousarray(data).reshape(-1).view(np.uint8)).digest()
        return data.dtype, data.shape, digest
    if sparse.issparse(data) and data.format in ("csr", "csc"):
        return data.format, data.shape, *map(_content, (data.data, data.indices, data.indptr))
    if isinstance(data, np.generic):
        return _content(np.asarray(data))
    if data is None or isinstance(data, bool | int | float | str):
        return type(data).__name__, repr(data)
    if isinstance(data, slice):
        return slice, *map(_content, (data.start, data.stop, data.step))
    raise _NoKeyError
