"""The Ops in JAX, whose shapes must be known before any value is. Imported only when needed."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jax.scipy.signal import correlate2d
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.link.jax.dispatch import jax_funcify

from ..arrays import LOG_2PI
from ..data.limits import require_memory
from ..errors import InputError
from .base import FourierOp, KernelOp, Tensor
from .kernels import LARGEST_SUM
from .likelihood import Colour, LogDensity, WindowGradient, WindowGram
from .series import Correlate, ExponentialSeries, MeshAcf, Reach

# The mesh cannot grow with the coefficients, so it allows this many lags for each unit of order.
_REACH_PER_ORDER = 40
_LARGEST_TAIL = 1e-12

_Triple = tuple[jax.Array, jax.Array, jax.Array]


def _no_version(what: str, instead: str = 'solver="dense"') -> InputError:
    return InputError(f"{what} has no JAX version. Use {instead}, or the default sampler.")


def _known(vector: Tensor) -> list[int]:
    """Return the entries of a constant vector, and raise if it is not constant."""
    if not isinstance(vector, Constant):
        raise InputError("JAX needs the grid's shape as plain numbers: pass shape=(rows, cols).")
    return list(vector.data.tolist())


@jax_funcify.register(KernelOp)
@jax_funcify.register(FourierOp)
def _other_solvers(op: Op, **_: object) -> None:
    name = "window" if isinstance(op, WindowGram | WindowGradient) else "iterative"
    raise _no_version(f"The {name} solver")


@jax_funcify.register(ExponentialSeries)
def _recursions(op: Op, **_: object) -> None:
    raise _no_version("The moving-average recursion", 'method="mesh"')


def _cepstral_acf(grid: jax.Array) -> jax.Array:
    """Compute the acf of a coefficient grid on a mesh of fixed size.

    If the acf has not died out by the mesh's edge, the result is NaN rather than aliased.
    """
    orders = [n // 2 for n in grid.shape]
    mesh = jnp.pad(grid, [((_REACH_PER_ORDER - 1) * p,) * 2 for p in orders])
    density = jnp.exp(jnp.fft.fft2(jnp.fft.ifftshift(mesh)).real)
    acf = jnp.fft.fftshift(jnp.fft.ifft2(density).real)
    tail = jnp.concatenate([jnp.zeros(1), acf[: orders[0]].ravel(), acf[:, : orders[1]].ravel()])
    return jnp.where(jnp.abs(tail).max() <= _LARGEST_TAIL * acf.max(), acf, jnp.nan)


def _ar1_matrix(rho: jax.Array, wanted: int, short: int) -> jax.Array:
    """Return the matrix rho^|h - j|, for lags |h| <= wanted and |j| <= short."""
    powers = jnp.cumprod(jnp.full(wanted + short + 1, rho).at[0].set(1.0))
    matrix = powers[np.abs(np.arange(-wanted, wanted + 1)[:, None] - np.arange(-short, short + 1))]
    return jnp.where(jnp.abs(rho) <= 1, matrix, jnp.nan)


@jax_funcify.register(MeshAcf)
def _mesh_acf(op: Op, node: Apply, **_options: object) -> Callable[..., _Triple]:
    *_, lags = node.inputs
    down, across = _known(lags)

    def mesh_acf(grid: jax.Array, rho: jax.Array, _: object) -> _Triple:
        short = _cepstral_acf(grid)
        (p, q) = (n // 2 for n in grid.shape)

        def wide(rho: jax.Array) -> jax.Array:
            rows = _ar1_matrix(rho[0], down + p, short.shape[0] // 2)
            return rows @ short @ _ar1_matrix(rho[1], across + q, short.shape[1] // 2).T

        both = jnp.asarray(rho) if len(rho) else jnp.zeros(2)
        inner = slice(p, p + 2 * down + 1), slice(q, q + 2 * across + 1)
        acf = wide(both)
        slopes = jnp.moveaxis(jax.jacfwd(wide)(both), 2, 0)
        return acf[inner], acf, slopes[: len(rho), *inner]

    return mesh_acf


@jax_funcify.register(Correlate)
def _correlate(op: Op, node: Apply, **_options: object) -> Callable[..., jax.Array]:
    *_, window = node.inputs
    rows, cols, down, across = _known(window)

    def correlate(image: jax.Array, pattern: jax.Array, _: object) -> jax.Array:
        height = rows + pattern.shape[0] - 1
        width = cols + pattern.shape[1] - 1
        padded = jnp.pad(image, [(down, height), (across, width)])
        return correlate2d(padded[:height, :width], pattern, mode="valid")

    return correlate


@jax_funcify.register(Reach)
def _reach(op: Op, **_: object) -> Callable[..., jax.Array]:
    def along(mass: jax.Array, negligible: jax.Array) -> jax.Array:
        order = len(mass) // 2
        lags = np.arange(-order, order + 1)
        shifts = 8.0 / max(order, 1) * 0.8 ** np.arange(24)
        bounds = ((np.cosh(np.outer(shifts, lags)) - 1) @ mass - jnp.log(negligible)) / shifts
        reach = bounds.min().astype("int64") + 1 if order else 0
        return jnp.where(mass @ (lags != 0) < LARGEST_SUM, reach, -1)

    return lambda grid, negligible: jnp.stack(
        [along(jnp.abs(grid).sum(axis=axis), negligible) for axis in (1, 0)]
    )


def _lag_positions(shape: tuple[int, ...]) -> jax.Array:
    """Return, for each pair of cells, the position of their lag in the flattened acf."""
    rows, cols = shape
    require_memory(
        60 * (rows * cols) ** 2,
        f"JAX has only the dense solver, which on {rows} x {cols} cells",
        'Use solver="whittle", or the default sampler.',
    )
    down, across = jnp.indices(shape).reshape(2, -1)
    place = down * (2 * cols - 1) + across
    return place[:, None] - place + place[-1]


def _dense_terms(acf: jax.Array, field: jax.Array, observed: jax.Array) -> _Triple:
    """Return one field's log-density, and its gradients with respect to the acf and the field.

    The formulas are those of `LogDensity`. Each gap keeps its row and column of the covariance,
    which are taken from the identity matrix, so that no shape depends on the data.
    """
    positions = _lag_positions(field.shape)
    seen = observed.ravel()
    both = seen[:, None] & seen
    identity = jnp.eye(field.size)
    root = jnp.linalg.cholesky(jnp.where(both, acf.ravel()[positions], identity))
    residual = jnp.where(seen, field.ravel(), 0.0)
    weights = cho_solve((root, True), residual)
    value = -jnp.log(jnp.diag(root)).sum() - (residual @ weights + seen.sum() * LOG_2PI) / 2
    pairs = jnp.where(both, jnp.outer(weights, weights) - cho_solve((root, True), identity), 0.0)
    by_acf = jnp.zeros(acf.size).at[positions].add(pairs / 2).reshape(acf.shape)
    finite = jnp.isfinite(value)
    return (
        jnp.where(finite, value, -jnp.inf),
        jnp.where(finite, by_acf, 0.0),
        jnp.where(finite, -weights.reshape(field.shape), 0.0),
    )


@jax.custom_vjp
def _dense(acf: jax.Array, fields: jax.Array, observed: jax.Array) -> _Triple:
    return jax.vmap(_dense_terms, (None, 0, 0))(acf, fields, observed)


def _dense_forward(
    acf: jax.Array, fields: jax.Array, observed: jax.Array
) -> tuple[_Triple, tuple[jax.Array, jax.Array]]:
    values, by_acf, by_field = _dense(acf, fields, observed)
    return (values, by_acf, by_field), (by_acf, by_field)


def _dense_backward(
    gradients: tuple[jax.Array, jax.Array], cotangents: _Triple
) -> tuple[jax.Array, jax.Array, None]:
    (by_acf, by_field) = gradients
    (by_values, _, _) = cotangents
    weight = by_values[:, None, None]
    return (weight * by_acf).sum(axis=0), weight * by_field, None


_dense.defvjp(_dense_forward, _dense_backward)


@jax_funcify.register(LogDensity)
def _log_density(op: LogDensity, **_: object) -> Callable[..., _Triple]:
    if op.requested == "levinson":
        raise _no_version("The levinson solver")
    return _dense


@jax_funcify.register(Colour)
def _colour(op: Op, **_: object) -> Callable[..., jax.Array]:
    def colour(acf: jax.Array, noise: jax.Array) -> jax.Array:
        root = jnp.linalg.cholesky(acf.ravel()[_lag_positions(noise.shape[1:])])
        return (noise.reshape(len(noise), -1) @ root.T).reshape(noise.shape)

    return colour
