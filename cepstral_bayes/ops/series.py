"""Ops over the coefficient kernels. Each gradient is a correlation with the Op's own output."""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_type, grad_not_implemented
from pytensor.graph import FunctionGraph
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor.rewriting.basic import register_specialize

from ..arrays import Array, Cells
from . import kernels
from .base import KernelOp, Link, Tensor, as_float, is_used


def integers(*values: Tensor) -> Tensor:
    """An integer vector, constant if all its entries are known."""
    known = [value.data if isinstance(value, Constant) else value for value in values]
    if all(isinstance(value, int | np.integer | np.ndarray) for value in known):
        return pt.constant(np.array(known, dtype="int64"))
    return pt.stack([pt.as_tensor_variable(value).astype("int64") for value in values])


def sides(tensor: Tensor) -> list[Tensor]:
    """A tensor's shape, as plain integers where they are known."""
    return [tensor.shape[i] if n is None else n for i, n in enumerate(tensor.type.shape)]


def _entries(vector: Tensor, length: int) -> list[Tensor]:
    """Return a vector's entries: plain numbers if it is constant, or else tensors."""
    return (
        vector.data.tolist() if isinstance(vector, Constant) else [vector[i] for i in range(length)]
    )


def _static(values: list[Tensor]) -> tuple[int | None, ...]:
    """Return a static shape for PyTensor, with None for each length that is not yet known."""
    return tuple(value if isinstance(value, int) else None for value in values)


class Correlate(KernelOp):
    """The Op behind `correlate`. Its third input holds the result's shape and the offset."""

    __props__ = ()

    def make_node(self, image: Tensor, pattern: Tensor, window: Tensor) -> Apply:
        out = pt.tensor(dtype="float64", shape=_static(_entries(window, 4)[:2]))
        return Apply(self, [as_float(image), as_float(pattern), window], [out])

    def implementation(self, link: Link) -> Callable[..., Array]:
        run = link(kernels.correlate)

        def correlation(image: Array, pattern: Array, window: Cells) -> Array:
            image = np.ascontiguousarray(image)
            pattern = np.ascontiguousarray(pattern)
            return run((image, pattern, np.ascontiguousarray(window)))

        return correlation

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [True], [False]]

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        (image, pattern, window) = inputs
        (by_out,) = cotangents
        rows, cols, down, across = _entries(window, 4)
        mirrored = (rows - 1 - down, cols - 1 - across)
        return [
            correlate(pattern, by_out[::-1, ::-1], sides(image), mirrored),
            correlate(image, by_out, sides(pattern), (down, across)),
            disconnected_type(),
        ]


def correlate(
    image: Tensor, pattern: Tensor, shape: Sequence[int | Tensor], offset: Sequence[int | Tensor]
) -> Tensor:
    """out[h] = sum over s of image[s + h - offset] * pattern[s], for h within `shape`."""
    return Correlate()(image, pattern, integers(*shape, *offset))


def convolve(first: Tensor, second: Tensor) -> Tensor:
    """The full two-dimensional convolution."""
    offset = [n - 1 for n in sides(second)]
    shape = [n + extra for n, extra in zip(sides(first), offset, strict=True)]
    return correlate(first, second[::-1, ::-1], shape, offset)


class MeshOutputs(NamedTuple):
    """The outputs of `MeshAcf`. The last two serve to compute the gradient."""

    acf: Tensor
    wider_acf: Tensor  # the acf out to the wanted lags plus the cepstral order
    by_rho: Tensor  # the acf's derivative in each entry of rho, (len(rho), *acf.shape)


class MeshAcf(KernelOp):
    """The acf of a coefficient grid, times AR1 x AR1 unless `rho` is empty, as `MeshOutputs`.

    Without `slopes`, the output `by_rho` is empty. The rewrite `skip_unused_slopes` turns `slopes`
    off wherever nothing uses that output.
    """

    __props__ = ("slopes",)

    def __init__(self, slopes: bool = True) -> None:
        self.slopes = slopes

    def make_node(self, grid: Tensor, rho: Tensor, lags: Tensor) -> Apply:
        shape = _static([2 * lag + 1 for lag in _entries(lags, 2)])
        outputs = [pt.tensor(dtype="float64", shape=shape), pt.dmatrix(), pt.dtensor3()]
        return Apply(self, [as_float(grid), as_float(rho), lags], outputs)

    def implementation(self, link: Link) -> Callable[..., tuple[Array, ...]]:
        run = link(kernels.mesh_acf_parts)
        slopes = self.slopes

        def mesh_acf(grid: Array, rho: Array, lags: Cells) -> tuple[Array, Array, Array]:
            p = grid.shape[0] // 2
            q = grid.shape[1] // 2
            grid = np.ascontiguousarray(grid)
            rho = np.ascontiguousarray(rho)
            wide = run((grid, rho, lags[0] + p, lags[1] + q, slopes))
            inner = wide[:, p : wide.shape[1] - p, q : wide.shape[2] - q]
            return inner[0].copy(), wide[0], inner[1:].copy()

        return mesh_acf

    def infer_shape(
        self, node: Apply, shapes: Sequence[tuple[Tensor, ...]]
    ) -> list[tuple[Tensor, ...]]:
        grid, (count,), _ = shapes
        *_, lags = node.inputs
        inner = (2 * lags[0] + 1, 2 * lags[1] + 1)
        count = count if self.slopes else 0
        return [inner, (inner[0] + grid[0] - 1, inner[1] + grid[1] - 1), (count, *inner)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True] * 3, [True] * 3, [False] * 3]

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        grid, rho, lags = inputs
        weights = MeshOutputs(*cotangents)
        if is_used(weights.by_rho):
            why = "second derivatives in rho"
            undefined = [grad_not_implemented(self, i, inputs[i], why) for i in (0, 1)]
            return [*undefined, disconnected_type()]
        parts = []
        if is_used(weights.acf):
            with_slopes = outputs if self.slopes else MeshAcf()(*inputs)
            parts.append((MeshOutputs(*with_slopes), weights.acf))
        if is_used(weights.wider_acf):
            further = [h + n // 2 for h, n in zip(_entries(lags, 2), sides(grid), strict=True)]
            parts.append(
                (MeshOutputs(*MeshAcf()(grid, rho, integers(*further))), weights.wider_acf)
            )
        # The derivative of lag h in coefficient j is the acf at h - j, and the acf is even.
        by_grid = [correlate(mesh.wider_acf, weight, sides(grid), (0, 0)) for mesh, weight in parts]
        by_rho = [(mesh.by_rho * weight).sum(axis=(1, 2)) for mesh, weight in parts]
        return [reduce(add, by_grid)[::-1, ::-1], reduce(add, by_rho), disconnected_type()]


@register_specialize
@node_rewriter([MeshAcf])
def skip_unused_slopes(fgraph: FunctionGraph, node: Apply) -> dict[Tensor, Tensor] | None:
    """Replace a `MeshAcf` by a cheaper one if nothing uses its derivatives in rho."""
    old = MeshOutputs(*node.outputs)
    if not node.op.slopes or fgraph.clients[old.by_rho]:
        return None
    new = MeshOutputs(*MeshAcf(slopes=False)(*node.inputs))
    return {old.acf: new.acf, old.wider_acf: new.wider_acf}


class Reach(KernelOp):
    """The lags past which a cepstral factor's correlations are negligible, by `kernels.reach`."""

    __props__ = ()

    def make_node(self, grid: Tensor, negligible: float) -> Apply:
        out = pt.tensor(dtype="int64", shape=(2,))
        return Apply(self, [as_float(grid), as_float(np.float64(negligible))], [out])

    def implementation(self, link: Link) -> Callable[..., Cells]:
        run = link(kernels.reach)

        def reach(grid: Array, negligible: Array) -> Cells:
            return run((np.ascontiguousarray(grid), negligible.item()))

        return reach

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False], [False]]

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        return [disconnected_type(), disconnected_type()]


class ExponentialSeries(KernelOp):
    """The coefficients of the exponential of a power series, by `kernels.exponential_series`.

    The derivative of series[h] with respect to quadrant[j] is series[h - j].
    """

    __props__ = ()

    def make_node(self, quadrant: Tensor, shape: Tensor) -> Apply:
        out = pt.tensor(dtype="float64", shape=_static(_entries(shape, 2)))
        return Apply(self, [as_float(quadrant), shape], [out])

    def implementation(self, link: Link) -> Callable[..., Array]:
        run = link(kernels.exponential_series)

        def exponential_series(quadrant: Array, shape: Cells) -> Array:
            return run((np.ascontiguousarray(quadrant), max(shape[0], 1), max(shape[1], 1)))

        return exponential_series

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [False]]

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        (quadrant, _) = inputs
        (series,) = outputs
        (by_series,) = cotangents
        by_quadrant = correlate(by_series, series, sides(quadrant), (0, 0))
        return [pt.set_subtensor(by_quadrant[0], 0.0), disconnected_type()]
