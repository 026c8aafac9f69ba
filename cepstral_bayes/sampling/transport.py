"""Transport maps: changes of variables that bring a posterior near a standard normal.

A few leading coordinates, such as scales, cause most of a posterior's curvature. `TransportMap` is
triangular: each coordinate's mean and scale depend on the leading ones before it, and it is skewed.
It is an exact change of variables, so a poor fit costs speed and never accuracy.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numba import types
from scipy import optimize, special

from ..solvers.algebra import Array
from ..solvers.native import given, kernel

Density = Callable[[Array], Sequence[Array]]
_MOST_LEADING = 8
# Curvature and scale level off beyond about this many sds, where the pilot run saw nothing.
_REACH = 2.5


class Coordinates(Protocol):
    """A change of variables under which the posterior is nearer a standard normal."""

    def density(self, function: Density, z: Array) -> tuple[float, Array, Array, Sequence[Array]]:
        """The log-density and its gradient in `z`, the point it stands for, and its outputs."""


@dataclass(frozen=True)
class Affine:
    """point = centre + root @ z, or with a vector `root`, centre + root * z."""

    centre: Array
    root: Array

    def density(self, function: Density, z: Array) -> tuple[float, Array, Array, Sequence[Array]]:
        full = self.root.ndim == 2
        point = self.centre + (self.root @ z if full else self.root * z)
        outputs = function(point)
        gradient = outputs[1] @ self.root if full else outputs[1] * self.root
        return float(outputs[0]), gradient, point, outputs


@dataclass(frozen=True)
class Block:
    """An `Affine` change of a few coordinates among very many."""

    places: np.ndarray
    centre: Array
    root: Array

    @classmethod
    def fitted(cls, places: np.ndarray, values: Array, gradients: Array) -> "Block":
        centre = values.mean(axis=0)
        return cls(places, centre, _between(values - centre, gradients))

    def density(self, function: Density, z: Array) -> tuple[float, Array, Array, Sequence[Array]]:
        point = z.copy()
        point[self.places] = self.centre + self.root @ z[self.places]
        outputs = function(point)
        gradient = outputs[1].copy()
        gradient[self.places] = gradient[self.places] @ self.root
        return float(outputs[0]), gradient, point, outputs


def mismatch(function: Density, coordinates: Affine, rng: np.random.Generator) -> float:
    """The mean square, a coordinate, by which the gradient differs from a standard normal's."""
    trials = rng.standard_normal((24, len(coordinates.centre)))
    if not trials.size:
        return 0.0
    errors = [coordinates.density(function, z)[1] + z for z in trials]
    return float(np.nan_to_num(np.mean(np.square(errors)), nan=np.inf))


@kernel(given(1), given(3), given(2), given(2), given(1, types.int64), given(1))
def _transport(
    mixed: Array, curves: Array, slopes: Array, margins: Array, order: Array, by_point: Array
) -> tuple[Array, float, Array]:
    """The point and the log Jacobian; and given the gradient there, that in `mixed`."""
    size, leading = len(mixed), curves.shape[1] - 1
    inner, soft, spread = np.zeros(size), np.zeros(leading + 1), np.empty(size)
    point, by_inner, by_mixed = np.empty(size), np.zeros(size), np.zeros(size)
    soft[leading], log_jacobian = 1.0, 0.0
    for i in range(size):
        mean, log_spread = curves[i, leading, leading], 0.0
        for a in range(min(i, leading)):
            mean += slopes[i, a] * inner[a]
            log_spread += slopes[i, leading + a] * soft[a]
            for b in range(leading + 1):
                mean += curves[i, a, b] * soft[a] * soft[b]
        spread[i] = np.exp(log_spread)
        inner[i] = mean + spread[i] * mixed[i]
        if i < leading:
            soft[i] = _REACH * np.tanh(inner[i] / _REACH)
        centre, width, skew = margins[0, i], margins[1, i], margins[2, i]
        arc = np.sqrt(4.0 + inner[i] ** 2)
        point[order[i]], stretch = (
            centre + width * inner[i] + skew * (arc - 2.0),
            width + skew * inner[i] / arc,
        )
        log_jacobian += log_spread + np.log(stretch)
        by_inner[i] = by_point[order[i]] * stretch + 4.0 * skew / (arc**3 * stretch)
    by_soft = np.zeros(leading + 1)
    for i in range(size - 1, -1, -1):
        if i < leading:
            by_inner[i] += by_soft[i] * (1.0 - (soft[i] / _REACH) ** 2)
        by_mixed[i] = by_inner[i] * spread[i]
        for a in range(min(i, leading)):
            by_inner[a] += by_inner[i] * slopes[i, a]
            by_soft[a] += (by_mixed[i] * mixed[i] + 1.0) * slopes[i, leading + a]
            for b in range(leading + 1):
                by_soft[a] += by_inner[i] * curves[i, a, b] * soft[b]
                by_soft[b] += by_inner[i] * curves[i, a, b] * soft[a]
    return point, log_jacobian, by_mixed


@dataclass(frozen=True)
class TransportMap:
    """See the module. The arrays are in `order`, which puts the leading coordinates first."""

    root: Array  # mixes the normals before all else
    curves: Array  # each coordinate's quadratic in (softened leaders, 1)
    slopes: Array  # its mean's slopes in the leaders, then its log scale's in the softened ones
    margins: Array  # centre, width and skew
    order: np.ndarray

    def density(self, function: Density, z: Array) -> tuple[float, Array, Array, Sequence[Array]]:
        fixed = (self.root @ z, self.curves, self.slopes, self.margins, self.order)
        point, log_jacobian, _ = _transport(*fixed, z)
        outputs = function(point)
        gradient = _transport(*fixed, outputs[1])[2] @ self.root
        return float(outputs[0]) + log_jacobian, gradient, point, outputs


@dataclass(frozen=True)
class Product:
    """A map for each block of the coordinates."""

    blocks: Sequence[np.ndarray]
    maps: Sequence[TransportMap]

    def density(self, function: Density, z: Array) -> tuple[float, Array, Array, Sequence[Array]]:
        point, gradient, log_jacobian, settings = np.empty(len(z)), np.empty(len(z)), 0.0, []
        for block, one in zip(self.blocks, self.maps, strict=True):
            settings.append((one.root @ z[block], one.curves, one.slopes, one.margins, one.order))
            point[block], own, _ = _transport(*settings[-1], settings[-1][0])
            log_jacobian += own
        outputs = function(point)
        for block, one, fixed in zip(self.blocks, self.maps, settings, strict=True):
            gradient[block] = _transport(*fixed, outputs[1][block])[2] @ one.root
        return float(outputs[0]) + log_jacobian, gradient, point, outputs


def fit_transport_map(points: Array, gradients: Array, leading_places: np.ndarray) -> TransportMap:
    """Make the gradients at some draws those of a standard normal, as nearly as can be."""
    size, leading = points.shape[1], min(len(leading_places), _MOST_LEADING)
    order = np.r_[leading_places, np.setdiff1d(np.arange(size), leading_places)]
    margins, inner, scores = _unskew(points[:, order], gradients[:, order])
    root, slopes = np.zeros((size, size)), np.zeros((size, 2 * leading))
    curves = np.zeros((size, leading + 1, leading + 1))
    # The last block first: what is left of the scores is then that of the leaders' own marginal.
    for start, stop in [(leading, size)] * (size > leading) + [
        (i, i + 1) for i in reversed(range(leading))
    ]:
        block = slice(start, stop)
        soft = _REACH * np.tanh(inner[:, :start] / _REACH)
        first, second = np.triu_indices(start)
        features = np.column_stack(
            [np.ones(len(inner)), inner[:, :start], soft, soft[:, first] * soft[:, second]]
        )
        means, scales, root[block, block] = _fit_block(
            inner[:, block], scores[:, block], features, soft
        )
        constant, linear, bends, squares = np.split(means.T, [1, 1 + start, 1 + 2 * start], axis=1)
        curves[block, leading, leading], curves[block, :start, leading] = constant[:, 0], bends
        curves[block, first, second] = squares
        slopes[block, :start], slopes[block, leading : leading + start] = linear, scales.T
        own, square = scores[:, block], curves[block, :start, :start]
        by_soft = own @ bends + np.einsum(
            "ni,iab,nb->na", own, square + square.swapaxes(1, 2), soft, optimize=True
        )
        by_soft += (own * (inner[:, block] - features @ means) + 1) @ scales.T
        scores[:, :start] += own @ linear + by_soft * (1 - (soft / _REACH) ** 2)
    return TransportMap(root, curves, slopes, margins, order)


def _unskew(points: Array, gradients: Array) -> tuple[Array, Array, Array]:
    """Each margin's centre, width and skew, and the draws and scores with those taken out."""
    normal = special.ndtri((np.arange(len(points)) + 0.5) / len(points))
    basis = np.column_stack([np.ones(len(points)), normal, np.sqrt(4 + normal**2) - 2])
    centre, width, skew = np.linalg.lstsq(basis, np.sort(points, axis=0), rcond=None)[0]
    width = np.maximum(width, 1e-12)
    tilt = np.clip(skew / width, -0.8, 0.8)
    shifted = (points - centre) / width + 2 * tilt
    inner = (shifted - tilt * np.sqrt(shifted**2 + 4 * (1 - tilt**2))) / (1 - tilt**2)
    arc = np.sqrt(4 + inner**2)
    stretch = 1 + tilt * inner / arc
    scores = gradients * width * stretch + 4 * tilt / (arc**3 * stretch)
    return np.array([centre, width, tilt * width]), inner, scores


def _fit_block(
    values: Array, scores: Array, features: Array, soft: Array
) -> tuple[Array, Array, Array]:
    """values = features @ means + exp(soft @ scales) * (root @ z), by least Fisher divergence."""
    count, width = values.shape
    ridge = np.r_[0.0, np.ones(features.shape[1] - 1)]
    # Steps are taken in units of the root and of orthonormal features, where they are even.
    whitening = np.linalg.cholesky(np.linalg.inv((features.T @ features + np.diag(ridge)) / count))
    means = whitening @ whitening.T @ features.T @ values / count
    scales = np.zeros((soft.shape[1], width))
    for last in (False, False, False, True):
        spread = np.exp(soft @ scales)
        root = _between((values - features @ means) / spread, scores * spread)
        if last:
            break
        inverse = np.linalg.inv(root)

        def unpack(step: Array, base: Array = means, root: Array = root) -> tuple[Array, Array]:
            step = step.reshape(-1, width)
            return base + whitening @ step[: len(base)] @ root.T, step[len(base) :]

        def loss(step: Array, root: Array = root, inverse: Array = inverse) -> tuple[float, Array]:
            means, scales = unpack(step)
            spread = np.exp(np.clip(soft @ scales, -20, 20))
            inner, pulled = (values - features @ means) / spread, scores * spread
            error = inner @ inverse.T + pulled @ root
            by_inner, by_pulled = error @ inverse, error @ root.T
            by_means = -features.T @ (by_inner / spread) + ridge[:, None] * means
            by_scales = soft.T @ (by_pulled * pulled - by_inner * inner) + 10 * scales
            value = np.sum(error**2) + np.sum(ridge[:, None] * means**2) + 10 * np.sum(scales**2)
            return value / (2 * count), np.vstack(
                [whitening.T @ by_means @ root, by_scales]
            ).ravel() / count

        start = np.vstack([np.zeros(means.shape), scales]).ravel()
        means, scales = unpack(
            optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": 40}).x
        )
    return means, scales, root


def _between(values: Array, scores: Array) -> Array:
    """A root of the geometric mean of the draws' covariance and the scores' inverse one."""

    def power(matrix: Array, exponent: float) -> Array:
        eigenvalues, vectors = np.linalg.eigh(matrix)
        return vectors * np.maximum(eigenvalues, 1e-12) ** exponent @ vectors.T

    spread, sharpness = (
        part.T @ part / len(part) + 1e-6 * np.eye(part.shape[1]) for part in (values, scores)
    )
    half = power(spread, 0.5)
    return power(half @ power(half @ sharpness @ half, -0.5) @ half, 0.5)
