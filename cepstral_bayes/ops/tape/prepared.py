"""Graphs that have been rewritten and differentiated, kept for any later graph that is equal."""

import sys
from collections.abc import Hashable, Sequence
from functools import cached_property
from threading import Lock
from typing import Any

import pytensor.tensor as pt
from pymc.logprob.utils import local_remove_check_parameter
from pytensor.graph import FunctionGraph, clone_replace, rewrite_graph
from pytensor.graph.rewriting.basic import NodeRewriter, in2out
from pytensor.tensor.rewriting.math import local_div_switch_sink, local_mul_switch_sink

from ..base import Tensor
from ..series import skip_unused_slopes
from .graph_keys import graph_key, with_own_constants
from .recording import Graph
from .reference import PyTensorFunction

_KEPT = 64  # the most graphs kept, so that later fits of the same form need not differentiate
_kept: dict[tuple[type, Hashable], Any] = {}
_lock = Lock()


def prepared[P: Prepared](kind: type[P], inputs: list[Tensor], outputs: Sequence[Tensor]) -> P:
    """Return the prepared graph of this kind, from the cache if an equal graph is there."""
    key = graph_key(inputs, outputs)
    if key is None:
        return kind(inputs, outputs)
    with _lock:
        if (kind, key) not in _kept:
            if len(_kept) >= _KEPT:
                del _kept[next(iter(_kept))]
            _kept[kind, key] = kind(inputs, outputs)
        return _kept[kind, key]


class Prepared:
    """A copy of a graph, with plain inputs in place of shared ones."""

    def __init__(self, inputs: list[Tensor], outputs: Sequence[Tensor]) -> None:
        self._inputs = [variable.type() for variable in inputs]
        graph = clone_replace(list(outputs), dict(zip(inputs, self._inputs, strict=True)))
        graph = with_own_constants(graph)
        if "pytensor.xtensor" in sys.modules:  # a model may have named dimensions
            graph = rewrite_graph(graph, include=["lower_xtensor"])
        # PyMC's checks of parameters would only cost time: transforms keep the parameters in
        # range, and a NaN is rejected just as -inf is.
        self._outputs = _rewritten(graph, local_remove_check_parameter)
        self._references: dict[bool, PyTensorFunction] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the references, which hold locks that cannot be pickled and are soon remade."""
        return vars(self) | {"_references": {}}

    @property
    def graph(self) -> Graph:
        """What a tape records."""
        raise NotImplementedError

    @property
    def stabilised(self) -> Graph:
        """The same function, after the rewrites by which PyTensor avoids overflow and NaN."""
        return self.graph

    def reference(self, stabilised: bool) -> PyTensorFunction:
        """Return PyTensor's own evaluation of the graph, or of its stabilised form."""
        if stabilised not in self._references:
            graph = self.stabilised if stabilised else self.graph
            self._references[stabilised] = PyTensorFunction(graph.inputs, graph.outputs)
        return self._references[stabilised]


class PreparedOutputs(Prepared):
    """A graph whose outputs are evaluated without a gradient."""

    @cached_property
    def graph(self) -> Graph:
        return Graph(self._inputs, _rewritten(self._outputs, skip_unused_slopes), taped=0)


class PreparedDensity(Prepared):
    """A graph whose outputs are a density, its gradient in the first input, and any details."""

    @cached_property
    def graph(self) -> Graph:
        outputs = self._with_gradient(self._outputs)
        # A switch's branch that was not taken may have a slope of NaN, which must not spread.
        outputs = _rewritten(outputs, local_mul_switch_sink, local_div_switch_sink)
        return Graph(self._inputs, outputs, taped=2)

    @cached_property
    def stabilised(self) -> Graph:
        return Graph(self._inputs, _stabilised(self._as_pymc_differentiates()), taped=2)

    def _as_pymc_differentiates(self) -> list[Tensor]:
        return self._with_gradient(_stabilised(self._outputs))

    def _with_gradient(self, outputs: Sequence[Tensor]) -> list[Tensor]:
        value, *details = outputs
        return [value, pt.grad(value, self._inputs[0], disconnected_inputs="ignore"), *details]


def _stabilised(outputs: Sequence[Tensor]) -> list[Tensor]:
    return rewrite_graph(list(outputs), include=["canonicalize", "stabilize"], clone=True)


def _rewritten(outputs: Sequence[Tensor], *rules: NodeRewriter) -> list[Tensor]:
    whole = FunctionGraph(outputs=list(outputs), clone=True, copy_inputs=False)
    in2out(*rules).rewrite(whole)
    return list(whole.outputs)
