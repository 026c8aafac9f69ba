"""A cheap function of some variances that stands in for a log-likelihood, and its fitting.

Its base is Whittle's likelihood of the variances. Its correction is a quadratic in the principal
components of their logs and their reciprocals, the two things that the base is linear in.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from ...arrays import Array

_SLOPE_SD = 3.0  # the prior sd of a slope in a, where that of a curvature in B is 1
_VALUE_WEIGHT = 2.0  # the weight of an exact value's residual, where that of a slope is 1
_RIDGE = 0.05  # a larger one needs fewer gradients, and follows them less closely
_ITERATIONS = 400  # of least squares: stopping early acts as more ridge
# c in phi: a smaller one tames a wide posterior, and a larger follows a narrow one more closely.
SOFTENING = 1.0
# Sites meet only through the effects that they share, so curvature between them is small.
_BETWEEN_BLOCKS = 0.2
# The correction levels off this many of its own sds from its mean, so it cannot run away.
_REACH = 4.0
# A point whose components have a larger sd than this is dropped, or it would outweigh the others.
_FARTHEST = 4.0


class Base(NamedTuple):
    """Each variance's degrees of freedom and sum of squares."""

    counts: Array
    squares: Array


class VarianceBlock(NamedTuple):
    """Some variances, such as one site's, and how many principal components they get."""

    start: int
    stop: int
    rank: int


class Correction(NamedTuple):
    """a'z + z'Bz / 2, where z = P phi(v / typical) - origin. Arrays, or tensors for them."""

    typical: Any
    origin: Any
    slopes: Any  # a
    curvature: Any  # B
    means: Any  # of the two terms
    reaches: Any  # how far from its mean each levels off
    constant: Any
    bases: Sequence[Any]  # P, for each block

    @classmethod
    def none(cls, spans: Sequence[tuple[int, int]]) -> "Correction":
        bases = [np.zeros((0, 2 * (stop - start))) for start, stop in spans]
        zero = np.zeros(0)
        return cls(
            np.ones(spans[-1][1]),
            zero,
            zero,
            np.eye(0),
            np.zeros(2),
            np.zeros(2),
            np.zeros(1),
            bases,
        )

    @classmethod
    def of_flat(cls, parts: list[Any]) -> "Correction":
        before_bases = len(cls._fields) - 1
        return cls._make([*parts[:before_bases], parts[before_bases:]])

    def flat(self) -> list[Any]:
        *arrays, bases = self
        return [*arrays, *bases]


class Observations(NamedTuple):
    """Exact log-likelihoods, and their slopes along directions of about one posterior sd."""

    variances: Array  # (point, variance)
    log_slopes: Array  # (point, direction, variance): of the log variances
    values: Array  # (point,)
    slopes: Array  # (point, direction)


def _excess(ratios: Array) -> Array:
    return 1 / ratios - 1 + np.log(ratios)


def _features(ratios: Array) -> Array:
    """φ (point, 2m), from the ratios r (point, m) of the variances to their typical values.

    It holds log r, and then c log(1 + (1 / r - 1 + log r) / c). The second part is softened because
    a variance that the data hardly know would swamp the others with its reciprocal.
    """
    return np.hstack([np.log(ratios), SOFTENING * np.log1p(_excess(ratios) / SOFTENING)])


def fit_correction(
    base: Base,
    cloud: Array,
    exact: Observations,
    blocks: Sequence[VarianceBlock],
    degrees_of_freedom: Array,
) -> Correction:
    """Fit a'z + ½ z'Bz to what the base leaves of the `exact` values and slopes.

    The components are z = P φ - origin. Within each of the `blocks`, P takes the leading principal
    components of φ over the `cloud` (draw, variance), and scales each to an sd of 1. For this, φ is
    first weighted by √(n / 2 + 0.1), where n (variance,) are the `degrees_of_freedom`. So a
    variance counts more if the data know it well. `_fit_quadratic` then finds a and B.
    """
    typical = np.exp(np.log(cloud).mean(axis=0))
    spread = _features(cloud / typical)
    unit = np.tile(np.sqrt(degrees_of_freedom / 2 + 0.1), 2)
    centred = (spread - spread.mean(axis=0)) * unit / np.sqrt(len(cloud))
    parts = []
    bases = []
    for start, stop, rank in blocks:
        columns = np.r_[start:stop, len(typical) + start : len(typical) + stop]
        squares, vectors = np.linalg.eigh(centred[:, columns] @ centred[:, columns].T)
        kept = np.flatnonzero(squares > 1e-10 * squares[-1])[-rank:]
        rows = np.zeros((len(kept), len(unit)))
        rows[:, columns] = (
            vectors[:, kept].T @ centred[:, columns] * unit[columns] / squares[kept, None]
        )
        bases.append(rows[:, columns])
        parts.append(
            (rows, np.tile([start, stop], (len(kept), 1)), np.minimum(np.sqrt(squares[kept]), 1))
        )
    basis, spans, sizes = map(np.concatenate, zip(*parts, strict=True))
    origin = basis @ spread.mean(axis=0)

    distances = np.std(_features(exact.variances / typical) @ basis.T - origin, axis=1)
    usable = distances <= max(_FARTHEST, np.median(distances))
    exact = Observations(*(np.asarray(part)[usable] for part in exact))
    ratios = exact.variances / typical
    fitted = base.squares / exact.variances
    scores = _features(ratios) @ basis.T - origin
    by_log, by_reciprocal = np.split(basis.T, 2)
    bends = (1 - 1 / ratios) / (1 + _excess(ratios) / SOFTENING)
    moves = exact.log_slopes @ by_log + (exact.log_slopes * bends[:, None]) @ by_reciprocal
    values = exact.values + 0.5 * (np.log(ratios) @ base.counts + fitted.sum(axis=1))
    slopes = exact.slopes - 0.5 * (exact.log_slopes @ (fitted - base.counts)[..., None])[..., 0]
    curvature_sd = np.outer(sizes, sizes) * np.where(
        spans[:, :1] == spans[:, 0], 1, _BETWEEN_BLOCKS
    )
    linear, curvature = _fit_quadratic(
        scores, moves, values, slopes, _SLOPE_SD * np.sqrt(sizes), curvature_sd
    )

    # Each term has its own reach. With one reach, a large slope would let a false curvature grow.
    terms = np.array([scores @ linear, np.sum(scores @ curvature * scores, axis=1) / 2])
    away = terms - terms.mean(axis=1, keepdims=True)
    reach = np.maximum(_REACH * away.std(axis=1), np.abs(away).max(axis=1))
    constant = values.mean(keepdims=True)
    return Correction(
        typical, origin, linear, curvature, terms.mean(axis=1), reach, constant, bases
    )


def _fit_quadratic(
    scores: Array, moves: Array, values: Array, slopes: Array, linear_sd: Array, curvature_sd: Array
) -> tuple[Array, Array]:
    """Find a (rank,) and the symmetric B (rank, rank) by ridge regression.

    At each point, z is a row of `scores` (point, rank), and M is its derivative along each
    direction, from `moves` (point, direction, rank). The equations to be matched are

        values = constant + a'z + ½ z'Bz    (point,)
        slopes = M (a + B z)                (point, direction)

    The penalty is on a and B in units of their prior sds, `linear_sd` and `curvature_sd`.
    """
    count, rank = scores.shape

    def weighted(values: Array) -> Array:
        return _VALUE_WEIGHT * (values - values.mean())

    def coefficients(unknowns: Array) -> tuple[Array, Array]:
        square = unknowns[rank:].reshape(rank, rank) * curvature_sd
        return unknowns[:rank] * linear_sd, (square + square.T) / 2

    def predict(unknowns: Array) -> Array:
        linear, curvature = coefficients(unknowns)
        bent = scores @ curvature
        heights = np.sum(scores * (linear + bent / 2), axis=1)
        return np.concatenate([weighted(heights), (moves @ (linear + bent)[..., None]).ravel()])

    def transposed(residuals: Array) -> Array:
        heights = weighted(residuals[:count])
        pulled = (residuals[count:].reshape(count, 1, -1) @ moves)[:, 0]
        square = scores.T @ (pulled + heights[:, None] * scores / 2)
        linear = (pulled.sum(axis=0) + heights @ scores) * linear_sd
        return np.concatenate([linear, ((square + square.T) / 2 * curvature_sd).ravel()])

    wanted = np.concatenate([weighted(values), slopes.ravel()])
    design = LinearOperator((len(wanted), rank + rank**2), predict, transposed, dtype=float)
    solution, *_ = lsqr(design, wanted, _RIDGE, iter_lim=_ITERATIONS)
    return coefficients(solution)
