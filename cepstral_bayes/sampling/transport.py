"""Transport maps: changes of variables that bring a posterior near a standard normal.

A few leading coordinates, such as scales, cause most of a posterior's curvature. `TransportMap` is
triangular: each coordinate's mean and scale depend on the leading ones before it, and it is skewed.
It is an exact change of variables, so a poor fit costs speed and never accuracy.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import types
from scipy import optimize, special

from ..arrays import Array, Cells
from ..jit.intrinsics import empty
from ..jit.native import kernel, read_only
from ..log_density import Density, Transformed
from .variance_share import VarianceShare

_MOST_LEADING = 8  # more follow more curvature, and need a longer pilot to be fitted
# Curvature and scale level off beyond about this many sds, where the pilot run saw nothing.
_REACH = 2.5
_FITTING_ROUNDS = 3  # each fits a block's means and scales, given its root
_SCALE_RIDGE = 10  # a larger one trusts a pilot's few draws less on how a scale changes


class TransportMap(NamedTuple):
    """A map from d nearly standard normals z to a point. `transport` gives its equations.

    The first five arrays list the coordinates in `order`: block by block, with each block's leaders
    first. Below, k is the largest number of leaders in a block.
    """

    root: Array  # (d, d): it mixes the normals before all else
    leaders: Cells  # (d, 2): where a coordinate's block starts, and how many lead that block
    curves: Array  # (d, k + 1, k + 1): each mean's quadratic in (softened leaders, 1)
    slopes: Array  # (d, 2k): of the mean in the leaders, then of the log scale in the softened ones
    margins: Array  # (3, d): the centres, the widths and the skews
    order: Cells  # (d,): each coordinate's place in a point
    # Last of all, a `VarianceShare` is undone.
    pairs: Cells
    pair_offsets: Array
    pair_slopes: Array

    @classmethod
    def affine(
        cls, centre: Array, root: Array, share: VarianceShare | None = None
    ) -> "TransportMap":
        """centre + root @ z."""
        size = len(centre)
        return cls(
            np.ascontiguousarray(root),
            np.zeros((size, 2), np.int64),
            np.zeros((size, 1, 1)),
            np.zeros((size, 0)),
            np.array([centre, np.ones(size), np.zeros(size)]),
            np.arange(size),
            *map(np.ascontiguousarray, share or VarianceShare.none()),
        )

    @property
    def size(self) -> int:
        return len(self.order)

    def point(self, z: Array) -> Array:
        point, _ = transport(z, z[:0], *self)
        return point

    def inverse(self, point: Array) -> Array:
        """The z whose `point` this is. It undoes the steps of `transport`, from the last."""
        share = VarianceShare(self.pairs, self.pair_offsets, self.pair_slopes)
        centre, width, skew = self.margins
        inner = _unskewed((share.forward(point)[self.order] - centre) / width, skew / width)
        soft = _REACH * np.tanh(inner / _REACH)
        last = self.curves.shape[1] - 1
        mixed = np.empty(self.size)
        for i, (first, count) in enumerate(self.leaders):
            used = min(i - first, count)
            leaders = slice(first, first + used)
            bends = self.curves[i, :used, last] + self.curves[i, :used, :used] @ soft[leaders]
            mean = self.curves[i, last, last] + self.slopes[i, :used] @ inner[leaders]
            mean += bends @ soft[leaders]
            log_spread = self.slopes[i, last : last + used] @ soft[leaders]
            mixed[i] = (inner[i] - mean) * np.exp(-log_spread)
        return np.linalg.solve(self.root, mixed)

    def density(self, function: Density, z: Array) -> Transformed:
        point, log_jacobian = transport(z, z[:0], *self)
        evaluation = function(point)
        gradient, _ = transport(z, evaluation.gradient, *self)
        return Transformed(float(evaluation.value) + log_jacobian, gradient, point, evaluation)


MAP_TYPES = (
    *(
        read_only(2),
        read_only(2, types.int64),
        read_only(3),
        read_only(2),
        read_only(2),
        read_only(1, types.int64),
    ),
    *(read_only(2, types.int64), read_only(2), read_only(2)),
)


@kernel(read_only(1), read_only(1), *MAP_TYPES)
def transport(
    z: Array,
    by_point: Array,
    root: Array,
    leaders: Cells,
    curves: Array,
    slopes: Array,
    margins: Array,
    order: Cells,
    pairs: Cells,
    pair_offsets: Array,
    pair_slopes: Array,
) -> tuple[Array, float]:
    """Map z (d,) to a point, or carry a gradient back from that point to z.

    Let m = root @ z. For each coordinate i in turn, let u hold the values uⱼ of its block's leaders
    j < i, and let t = R tanh(u / R) be those values softened, with R = `_REACH`. Then

        uᵢ = (a line in u) + (a quadratic in t) + exp(a line in t) mᵢ
        point[order[i]] = centre + width uᵢ + skew (√(4 + uᵢ²) - 2)

    Last, the `VarianceShare` of each of the `pairs` is undone.

    If `by_point` is empty, this returns the point and the log Jacobian, less a constant. Otherwise
    `by_point` (d,) is a log-density's gradient at the point. This then returns the gradient in z of
    that log-density plus the log Jacobian, and 0.
    """
    size = len(z)
    last = curves.shape[1] - 1
    work = empty(8 * size)
    result = empty(size)
    mixed = work[:size]
    inner = work[size : 2 * size]
    soft = work[2 * size : 3 * size]
    spread = work[3 * size : 4 * size]
    arcs = work[4 * size : 5 * size]
    by_shared = work[5 * size : 6 * size]
    by_inner = work[6 * size :]
    by_soft = work[7 * size :]
    log_jacobian = 0.0
    for i in range(size):
        total = 0.0
        for j in range(size):
            total += root[i, j] * z[j]
        mixed[i] = total
        first = leaders[i, 0]
        count = leaders[i, 1]
        mean = curves[i, last, last]
        log_spread = 0.0
        for a in range(min(i - first, count)):
            bend = curves[i, a, last]
            for b in range(a, min(i - first, count)):
                bend += curves[i, a, b] * soft[first + b]
            mean += slopes[i, a] * inner[first + a] + bend * soft[first + a]
            log_spread += slopes[i, last + a] * soft[first + a]
        spread[i] = np.exp(log_spread)
        inner[i] = mean + spread[i] * mixed[i]
        soft[i] = _REACH * np.tanh(inner[i] / _REACH) if i - first < count else 0.0
        arcs[i] = np.sqrt(4.0 + inner[i] * inner[i])
        result[order[i]] = margins[0, i] + margins[1, i] * inner[i] + margins[2, i] * (arcs[i] - 2)
        if len(by_point) == 0:
            log_jacobian += log_spread + np.log(margins[1, i] + margins[2, i] * inner[i] / arcs[i])
    for i in range(len(by_point)):
        by_shared[i] = by_point[i]
    for pair in range(pairs.shape[1]):
        total_at = pairs[0, pair]
        gap_at = pairs[1, pair]
        gap = 2 * result[gap_at]
        signal = result[total_at] - (gap if gap > 0 else 0.0) - np.log1p(np.exp(-abs(gap)))
        result[total_at] = (signal - pair_offsets[0, pair]) / pair_slopes[0, pair]
        result[gap_at] = (signal + gap - pair_offsets[1, pair]) / pair_slopes[1, pair]
        if len(by_point) > 0:
            by_noise = by_point[gap_at] / pair_slopes[1, pair]
            by_shared[total_at] = by_point[total_at] / pair_slopes[0, pair] + by_noise
            by_shared[gap_at] = 2 * (by_noise - by_shared[total_at] / (1 + np.exp(-gap)))
    if len(by_point) == 0:
        return result, log_jacobian

    for i in range(size):
        stretch = margins[1, i] + margins[2, i] * inner[i] / arcs[i]
        bending = 4.0 * margins[2, i] / (arcs[i] * arcs[i] * arcs[i] * stretch)
        by_inner[i] = by_shared[order[i]] * stretch + bending
        by_soft[i] = 0.0
        result[i] = 0.0
    for back in range(size):
        i = size - 1 - back
        first = leaders[i, 0]
        count = leaders[i, 1]
        by_inner[i] += by_soft[i] * (1.0 - soft[i] * soft[i] / (_REACH * _REACH))
        by_mixed = by_inner[i] * spread[i]
        for a in range(min(i - first, count)):
            by_inner[first + a] += by_inner[i] * slopes[i, a]
            bend = curves[i, a, last]
            for b in range(a, min(i - first, count)):
                bend += curves[i, a, b] * soft[first + b]
                by_soft[first + b] += by_inner[i] * curves[i, a, b] * soft[first + a]
            by_soft[first + a] += by_inner[i] * bend
            by_soft[first + a] += (by_mixed * mixed[i] + 1.0) * slopes[i, last + a]
        for j in range(size):
            result[j] += by_mixed * root[i, j]
    return result, log_jacobian


def mismatch(function: Density, coordinates: TransportMap, rng: np.random.Generator) -> float:
    """How far the density in these coordinates is from a standard normal, whose gradient is -z.

    It is the mean of (gradient + z)², over the coordinates and over 24 standard normal vectors z.
    """
    trials = rng.standard_normal((24, coordinates.size))
    if not trials.size:
        return 0.0
    errors = [coordinates.density(function, z).gradient + z for z in trials]
    return float(np.nan_to_num(np.mean(np.square(errors)), nan=np.inf))


def fit_transport_map(
    points: Array,
    gradients: Array,
    blocks: Sequence[Cells],
    leading: Cells,
    share: VarianceShare,
) -> TransportMap:
    """Make the gradients at some draws those of a standard normal, as nearly as can be.

    Each of the `blocks` has a map of its own, which follows the `leading` coordinates in it.
    """
    gradients = np.array(list(map(share.gradient, points, gradients)))
    points = np.array(list(map(share.forward, points)))
    size = points.shape[1]
    leading_by_block = [leading[np.isin(leading, block)] for block in blocks]
    pairs = zip(blocks, leading_by_block, strict=True)
    order = np.concatenate([np.r_[first, np.setdiff1d(block, first)] for block, first in pairs])
    counts = [min(len(first), _MOST_LEADING) for first in leading_by_block]
    margins, inner, scores = _unskew(points[:, order], gradients[:, order])
    fitted = TransportMap(
        np.zeros((size, size)),
        np.zeros((size, 2), np.int64),
        np.zeros((size, max(counts) + 1, max(counts) + 1)),
        np.zeros((size, 2 * max(counts))),
        margins,
        order,
        *map(np.ascontiguousarray, share),
    )
    start = 0
    for block, count in zip(blocks, counts, strict=True):
        span = slice(start, start + len(block))
        fitted.leaders[span] = start, count
        arrays = fitted.root[span, span], fitted.curves[span], fitted.slopes[span]
        _fit_triangle(inner[:, span], scores[:, span], count, *arrays)
        start = span.stop
    return fitted


def _fit_triangle(
    inner: Array, scores: Array, leading: int, root: Array, curves: Array, slopes: Array
) -> None:
    """Write one block's parts of a `TransportMap` into the last three arrays."""
    size = inner.shape[1]
    last = curves.shape[1] - 1
    # The followers first: what is left of the scores is then that of the leaders' own marginal.
    spans = [(i, i + 1) for i in range(leading)]
    if size > leading:
        spans.append((leading, size))
    for start, stop in reversed(spans):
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
        curves[block, last, last] = constant[:, 0]
        curves[block, :start, last] = bends
        curves[block, first, second] = squares
        slopes[block, :start] = linear
        slopes[block, last : last + start] = scales.T
        block_scores = scores[:, block]
        square = curves[block, :start, :start]
        by_soft = block_scores @ bends + np.einsum(
            "ni,iab,nb->na", block_scores, square + square.swapaxes(1, 2), soft, optimize=True
        )
        by_soft += (block_scores * (inner[:, block] - features @ means) + 1) @ scales.T
        scores[:, :start] += block_scores @ linear + by_soft * (1 - (soft / _REACH) ** 2)


def _unskewed(values: Array, tilt: Array) -> Array:
    """The u for which each value is u + tilt (sqrt(4 + u²) - 2)."""
    shifted = values + 2 * tilt
    return (shifted - tilt * np.sqrt(shifted**2 + 4 * (1 - tilt**2))) / (1 - tilt**2)


def _unskew(points: Array, gradients: Array) -> tuple[Array, Array, Array]:
    """Fit each coordinate's centre, width and skew to its quantiles, and take them out.

    The arguments are (draw, d). Returns the `margins` (3, d), the values u of `transport` at each
    draw, and the *scores*, which are the gradients of the log-density of u.
    """
    normal = special.ndtri((np.arange(len(points)) + 0.5) / len(points))
    basis = np.column_stack([np.ones(len(points)), normal, np.sqrt(4 + normal**2) - 2])
    centre, width, skew = np.linalg.lstsq(basis, np.sort(points, axis=0), rcond=None)[0]
    width = np.maximum(width, 1e-12)
    tilt = np.clip(skew / width, -0.8, 0.8)
    inner = _unskewed((points - centre) / width, tilt)
    arc = np.sqrt(4 + inner**2)
    stretch = 1 + tilt * inner / arc
    scores = gradients * width * stretch + 4 * tilt / (arc**3 * stretch)
    return np.array([centre, width, tilt * width]), inner, scores


def _fit_block(
    values: Array, scores: Array, features: Array, soft: Array
) -> tuple[Array, Array, Array]:
    """Fit values = features @ means + exp(soft @ scales) * (root @ z), for standard normals z.

    `values` and `scores` are (draw, width), `features` is (draw, m), and `soft` is (draw, k).
    Returns `means` (m, width), `scales` (k, width) and `root` (width, width).

    The fit minimises the Fisher divergence with a ridge penalty. That divergence is the sum over
    the draws of |z + g|², where g = root' (exp(soft @ scales) * scores) is the gradient in z.
    """
    count, width = values.shape
    ridge = np.r_[0.0, np.ones(features.shape[1] - 1)]
    # Steps are taken in units of the root and of orthonormal features, where they are even.
    whitening = np.linalg.cholesky(np.linalg.inv((features.T @ features + np.diag(ridge)) / count))
    means = whitening @ whitening.T @ features.T @ values / count
    scales = np.zeros((soft.shape[1], width))

    def best_root(means: Array, scales: Array) -> Array:
        spread = np.exp(soft @ scales)
        return root_between((values - features @ means) / spread, scores * spread)

    def improved(old_means: Array, old_scales: Array) -> tuple[Array, Array]:
        root = best_root(old_means, old_scales)
        inverse = np.linalg.inv(root)

        def unpack(step: Array) -> tuple[Array, Array]:
            mean_step, scales = np.split(step.reshape(-1, width), [len(old_means)])
            return old_means + whitening @ mean_step @ root.T, scales

        def loss(step: Array) -> tuple[float, Array]:
            means, scales = unpack(step)
            spread = np.exp(np.clip(soft @ scales, -20, 20))
            inner = (values - features @ means) / spread
            pulled = scores * spread
            error = inner @ inverse.T + pulled @ root
            by_inner = error @ inverse
            by_pulled = error @ root.T
            by_means = -features.T @ (by_inner / spread) + ridge[:, None] * means
            by_scales = soft.T @ (by_pulled * pulled - by_inner * inner) + _SCALE_RIDGE * scales
            value = np.sum(error**2) + np.sum(ridge[:, None] * means**2)
            value += _SCALE_RIDGE * np.sum(scales**2)
            gradient = np.vstack([whitening.T @ by_means @ root, by_scales])
            return value / (2 * count), gradient.ravel() / count

        start = np.vstack([np.zeros(old_means.shape), old_scales]).ravel()
        step = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": 40})
        return unpack(step.x)

    for _ in range(_FITTING_ROUNDS):
        means, scales = improved(means, scales)
    return means, scales, best_root(means, scales)


def root_between(values: Array, scores: Array) -> Array:
    """A root of the geometric mean of the draws' covariance and the scores' inverse covariance.

    Both arguments are (draw, d), and are taken to have mean zero. Let A be the covariance of the
    values and H that of the scores. The result (d, d) is the symmetric root of the matrix M that
    solves M H M = A. For a normal density, M is its covariance.
    """

    def power(matrix: Array, exponent: float) -> Array:
        eigenvalues, vectors = np.linalg.eigh(matrix)
        return vectors * np.maximum(eigenvalues, 1e-12) ** exponent @ vectors.T

    spread, sharpness = (
        part.T @ part / len(part) + 1e-6 * np.eye(part.shape[1]) for part in (values, scores)
    )
    half = power(spread, 0.5)
    return power(half @ power(half @ sharpness @ half, -0.5) @ half, 0.5)
