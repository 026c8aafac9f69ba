"""Ops over the coefficient kernels. Each gradient is a correlation with the Op's own output."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_type, grad_not_implemented
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor.rewriting.basic import register_specialize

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
    return (
        vector.data.tolist() if isinstance(vector, Constant) else [vector[i] for i in range(length)]
    )


def _static(values: list[Tensor]) -> tuple[int | None, ...]:
    return tuple(value if isinstance(value, int) else None for value in values)


class Correlate(KernelOp):
    """See `kernels.correlate`."""

    __props__ = ()

    def make_node(self, image: Tensor, pattern: Tensor, window: Tensor) -> Apply:
        out = pt.tensor(dtype="float64", shape=_static(_entries(window, 4)[:2]))
        return Apply(self, [as_float(image), as_float(pattern), window], [out])

    def implementation(self, link: Link) -> Callable[..., Any]:
        run = link(kernels.correlate)

        def correlation(image: Any, pattern: Any, window: Any) -> Any:
            image, pattern = np.ascontiguousarray(image), np.ascontiguousarray(pattern)
            return run((image, pattern, np.ascontiguousarray(window)))

        return correlation

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [True], [False]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        (image, pattern, window), (by_out,) = inputs, cotangents
        rows, cols, down, across = _entries(window, 4)
        mirrored = (rows - 1 - down, cols - 1 - across)
        return [
            correlate(pattern, by_out[::-1, ::-1], sides(image), mirrored),
            correlate(image, by_out, sides(pattern), (down, across)),
            disconnected_type(),
        ]


def correlate(image: Tensor, pattern: Tensor, shape: Any, offset: Any) -> Tensor:
    """out[h] = sum over s of image[s + h - offset] * pattern[s], for h within `shape`."""
    return Correlate()(image, pattern, integers(*shape, *offset))


def convolve(first: Tensor, second: Tensor) -> Tensor:
    """The full two-dimensional convolution."""
    offset = [n - 1 for n in sides(second)]
    shape = [n + extra for n, extra in zip(sides(first), offset, strict=True)]
    return correlate(first, second[::-1, ::-1], shape, offset)


class MeshAcf(KernelOp):
    """The acf at `lags`, the same a cepstral order further out, and its derivatives in rho.

    Without `slopes` the last is empty. A rewrite sees to that where nothing uses it.
    """

    __props__ = ("slopes",)

    def __init__(self, slopes: bool = True) -> None:
        self.slopes = slopes

    def make_node(self, grid: Tensor, rho: Tensor, lags: Tensor) -> Apply:
        shape = _static([2 * lag + 1 for lag in _entries(lags, 2)])
        outputs = [pt.tensor(dtype="float64", shape=shape), pt.dmatrix(), pt.dtensor3()]
        return Apply(self, [as_float(grid), as_float(rho), lags], outputs)

    def implementation(self, link: Link) -> Callable[..., Any]:
        run, slopes = link(kernels.mesh_acf_parts), self.slopes

        def mesh_acf(grid: Any, rho: Any, lags: Any) -> Any:
            p, q = grid.shape[0] // 2, grid.shape[1] // 2
            grid, rho = np.ascontiguousarray(grid), np.ascontiguousarray(rho)
            wide = run((grid, rho, lags[0] + p, lags[1] + q, slopes))
            inner = wide[:, p : wide.shape[1] - p, q : wide.shape[2] - q]
            return inner[0].copy(), wide[0], inner[1:].copy()

        return mesh_acf

    def infer_shape(self, node: Apply, shapes: Any) -> list[Any]:
        (grid, (count,), _), lags = shapes, node.inputs[2]
        inner = (2 * lags[0] + 1, 2 * lags[1] + 1)
        count = count if self.slopes else 0
        return [inner, (inner[0] + grid[0] - 1, inner[1] + grid[1] - 1), (count, *inner)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True] * 3, [True] * 3, [False] * 3]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        grid, rho, lags = inputs
        if is_used(cotangents[2]):
            why = "second derivatives in rho"
            undefined = [grad_not_implemented(self, i, inputs[i], why) for i in (0, 1)]
            return [*undefined, disconnected_type()]
        # The derivative of lag h in coefficient j is the acf at h - j, and the acf is even.
        full = MeshAcf()
        parts = [(outputs if self.slopes else full(*inputs), cotangents[0])]
        if is_used(cotangents[1]):
            further = [h + n // 2 for h, n in zip(_entries(lags, 2), sides(grid), strict=True)]
            parts.append((full(grid, rho, integers(*further)), cotangents[1]))
        parts = [(found, by_acf) for found, by_acf in parts if is_used(by_acf)]
        by_grid = [correlate(found[1], by, sides(grid), (0, 0)) for found, by in parts]
        by_rho = [(found[2] * by).sum(axis=(1, 2)) for found, by in parts]
        total = sum(by_grid[1:], by_grid[0])
        return [total[::-1, ::-1], sum(by_rho[1:], by_rho[0]), disconnected_type()]


@register_specialize
@node_rewriter([MeshAcf])
def skip_unused_slopes(fgraph: Any, node: Apply) -> dict[Tensor, Tensor] | None:
    if not node.op.slopes or fgraph.clients[node.outputs[2]]:
        return None
    return dict(zip(node.outputs[:2], MeshAcf(slopes=False)(*node.inputs)[:2], strict=True))


class Reach(KernelOp):
    """See `kernels.reach`."""

    __props__ = ()

    def make_node(self, grid: Tensor, negligible: float) -> Apply:
        out = pt.tensor(dtype="int64", shape=(2,))
        return Apply(self, [as_float(grid), as_float(np.float64(negligible))], [out])

    def implementation(self, link: Link) -> Callable[..., Any]:
        run = link(kernels.reach)

        def reach(grid: Any, negligible: Any) -> Any:
            return run((np.ascontiguousarray(grid), negligible.item()))

        return reach

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False], [False]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        return [disconnected_type(), disconnected_type()]


class ExponentialSeries(KernelOp):
    """See `kernels.exponential_series`."""

    __props__ = ()

    def make_node(self, quadrant: Tensor, shape: Tensor) -> Apply:
        out = pt.tensor(dtype="float64", shape=_static(_entries(shape, 2)))
        return Apply(self, [as_float(quadrant), shape], [out])

    def implementation(self, link: Link) -> Callable[..., Any]:
        run = link(kernels.exponential_series)

        def exponential_series(quadrant: Any, shape: Any) -> Any:
            return run((np.ascontiguousarray(quadrant), max(shape[0], 1), max(shape[1], 1)))

        return exponential_series

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [False]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        by_quadrant = correlate(cotangents[0], outputs[0], sides(inputs[0]), (0, 0))
        return [pt.set_subtensor(by_quadrant[0], 0.0), disconnected_type()]
