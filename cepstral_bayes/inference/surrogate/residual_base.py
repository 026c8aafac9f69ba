"""A stand-in for a field's log-likelihood, whose residual r moves with the parameters.

One exact solve, at a typical covariance, gives w = Σ⁻¹ r for every r in a subspace. The quadratic
form r'w is then shared among bands of frequencies by the periodogram of w, and each band's share is
divided by the ratio of its variance f to the typical one. That is exact at the typical covariance,
and right to first order about it, whatever the gaps. docs/sampler.md has the equations.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, linalg

from ...arrays import LOG_2PI, Array, Cells, Mask
from ...solvers.interface import EXACT_KERNELS, choose_exact
from ..targets.observed_fields import alike_replicates
from .bands import Bands

# A feature is this times a whitened move of the residual, so that it varies as a log variance does.
FEATURE_SD = 0.3
_INDEPENDENT = 1e-6  # a unit direction's part beyond the others, below which it is rounding error
# A nonlinear mean bends out of its tangent plane. Bends that add less than this to the quadratic
# form are not followed, and at most so many are.
_FAINT_BEND = 1e-5
_MOST_BENDS = 40


class Reference(NamedTuple):
    """Where a base is fitted. Residuals are over the observed cells of all replicates."""

    acf: Array
    f: Array
    residual: Array
    tangents: Array  # (k, cells): how the residual moves with each parameter
    cloud: Array  # (draws, cells): residuals that the sampler has met


class BaseOutputs(NamedTuple):
    """Arrays, or the tensors that stand for them."""

    value: Any
    features: Any
    by_residual: Any  # the value's gradients
    by_f: Any


@dataclass(frozen=True, eq=False)
class ResidualBase:
    basis: Array  # (k, cells), orthonormal
    waves: Array  # (wave, k): their squares sum to the quadratic form at the typical covariance
    band: Cells  # of each wave
    counts: Array  # each band's degrees of freedom
    typical: Array  # f
    constant: float
    precision: float  # a typical cell's, for the part of a residual that the basis lacks
    feature_map: Array  # (feature, cells)
    feature_origin: Array

    def __call__(self, residual: Array, f: Array) -> BaseOutputs:
        """The approximate log-likelihood at a residual r (cells,) and band variances f (band,).

            value = constant - ½ Σ [n log(f / f₀) + E(r) f₀ / f] - ½ λ |e|²

        Here f₀ is `typical`, n is `counts` and λ is `precision`. E(r) is each band's sum of the
        squares of waves @ basis @ r, and e is the part of r outside the basis. The constant is -½
        (log |Σ| + cells log 2π), at the typical covariance.
        """
        ratios = self.typical / f
        coordinates = self.basis @ residual
        amplitudes = self.waves @ coordinates
        squares = np.bincount(self.band, amplitudes**2, len(f)) * ratios
        outside = self.precision * (residual @ residual - coordinates @ coordinates)
        value = self.constant + 0.5 * (self.counts @ np.log(ratios) - squares.sum() - outside)
        by_coordinates = self.precision * coordinates - amplitudes * ratios[self.band] @ self.waves
        return BaseOutputs(
            float(value),
            self.feature_map @ residual - self.feature_origin,
            by_coordinates @ self.basis - self.precision * residual,
            (squares - self.counts) / (2 * f),
        )


class _Solved(NamedTuple):
    log_det: float
    lag_sums: Array  # of the precision, over all replicates
    weights: Array  # (k, replicate, rows, cols): the precision times each direction


def _solve(acf: Array, observed: Mask, directions: Array, requested: str) -> _Solved:
    fields = np.zeros((len(directions), *observed.shape))
    fields[:, observed] = directions
    total = 0.0
    lag_sums = np.zeros(acf.shape)
    for members in alike_replicates(observed):
        mask = observed[members[0]]
        stack = fields[:, members].reshape(-1, *observed.shape[1:])
        used = stack.any(axis=(1, 2))
        kernel = EXACT_KERNELS[choose_exact(mask, requested, int(used.sum()))]
        log_det, sums, stack[used], _ = kernel(np.ascontiguousarray(acf), stack[used], mask, True)
        if not np.isfinite(log_det):
            raise np.linalg.LinAlgError("The covariance is singular to working precision.")
        fields[:, members] = stack.reshape(len(fields), len(members), *mask.shape)
        total = total + len(members) * log_det
        lag_sums = lag_sums + len(members) * sums
    return _Solved(total, lag_sums, fields)


def _orthonormal(directions: Array, earlier: Array) -> Array:
    """Orthonormal rows that span what `directions` add to the orthonormal rows `earlier`."""
    sizes = np.linalg.norm(directions, axis=1)
    directions = directions[sizes > 0] / sizes[sizes > 0, None]
    for _ in range(2):  # once more, for the rounding error of the first
        directions = directions - directions @ earlier.T @ earlier
    _, sizes, rows = np.linalg.svd(directions, full_matrices=False)
    return rows[sizes > _INDEPENDENT]


def _bends(reference: Reference, tangents: Array, precision: float) -> Array:
    """The main directions (bend, cells) in which the cloud's residuals leave the tangent plane."""
    moves = reference.cloud - reference.residual
    _, sizes, rows = np.linalg.svd(moves - moves @ tangents.T @ tangents, full_matrices=False)
    return rows[precision * sizes**2 / len(moves) > _FAINT_BEND][:_MOST_BENDS]


class _Mesh:
    """Half of the frequencies of the doubled grid, on which no lag wraps round."""

    def __init__(self, bands: Bands, f: Array) -> None:
        rows = len(bands.rows.band)
        cols = len(bands.cols.band)
        self._shape = (2 * rows, 2 * cols)
        self._signs = np.outer(bands.rows.signs, bands.cols.signs)
        across = np.fft.fftfreq(2 * cols, 1 / (2 * cols)).astype(int)
        row_band = bands.rows.band[np.minimum(np.arange(rows + 1), rows - 1)]
        col_band = bands.cols.band[np.minimum(np.abs(across), cols - 1)]
        col_band = np.where(across >= 0, col_band + bands.shape[1] // 2, col_band)
        self.band = (row_band[:, None] * bands.shape[1] + col_band).ravel()
        density = f[self.band].reshape(rows + 1, 2 * cols)
        # A peak at zero is narrower than a step of this mesh, which is half of a band's.
        density[0] = np.maximum(2 * density[0] - density[1], density[0] / 2)
        density[:, 0] = np.maximum(2 * density[:, 0] - density[:, 1], density[:, 0] / 2)
        density[1:-1] *= 2  # for the other half
        self._weights = density / (4 * rows * cols)

    def waves(self, fields: Array) -> Array:
        """Of fields (..., rows, cols). Their squared sizes sum to about w' Sigma w."""
        waves = fft.rfft2(fields * self._signs, self._shape[::-1], axes=(-1, -2))
        return (waves * np.sqrt(self._weights)).reshape(*fields.shape[:-2], -1)

    def expected_squares(self, lag_sums: Array) -> Array:
        down, across = (np.arange(n) - n // 2 for n in lag_sums.shape)
        wrapped = np.zeros(self._shape)
        wrapped[np.ix_(down, across)] = lag_sums * self._signs[np.ix_(abs(down), abs(across))]
        power = fft.rfft2(wrapped, axes=(-1, -2)).real
        return np.maximum(power * self._weights, 0.0).ravel()


def _by_band(waves: Array, band: Cells) -> tuple[Array, Cells]:
    """Real rows (wave, k) with the same sums of squares in each band, and as few as can be."""
    parts = []
    count = len(waves)
    for number in np.unique(band):
        in_band = waves[..., band == number].reshape(count, -1).T
        rows = np.vstack([in_band.real, in_band.imag])
        parts.append(np.linalg.qr(rows, mode="r") if len(rows) > count else rows)
    return np.vstack(parts), np.repeat(np.unique(band), list(map(len, parts)))


def fit_residual_base(
    reference: Reference, observed: Mask, bands: Bands, features: int, requested: str
) -> ResidualBase:
    """Fit the base at a `reference`, by one exact solve. `observed` is (replicate, rows, cols).

    The basis U (k, cells) spans the mean's tangents, its bends and the residual itself. The `waves`
    are the Fourier transforms of Σ⁻¹ U', weighted by √f. They are then adjusted so that waves'
    waves = U Σ⁻¹ U' exactly. Raises LinAlgError if the covariance is singular.
    """
    cells = len(reference.residual)
    tangents = _orthonormal(reference.tangents, np.zeros((0, cells)))
    bends = _bends(reference, tangents, float(np.mean(1 / reference.f)))
    basis = np.vstack([tangents, _orthonormal(bends, tangents)])
    basis = np.vstack([basis, _orthonormal(reference.residual[None], basis)])
    solved = _solve(reference.acf, observed, basis, requested)
    root = linalg.cholesky(basis @ solved.weights[:, observed].T, lower=True)

    mesh = _Mesh(bands, reference.f)
    waves, band = _by_band(mesh.waves(solved.weights), mesh.band)
    # Bands are coarse, so mend the waves to give the exact form at the typical covariance.
    white = linalg.solve_triangular(root, waves.T, lower=True).T
    sizes, axes = np.linalg.eigh(white.T @ white)
    waves = white @ (axes / np.sqrt(sizes) @ axes.T @ root.T)
    counts = np.bincount(mesh.band, mesh.expected_squares(solved.lag_sums), len(reference.f))

    # The residual's own direction, the last, is left out: these are moves of the mean.
    feature_map = np.zeros((features, cells))
    moving = min(features, len(tangents))
    among_tangents = root[: len(tangents), :moving].T @ tangents
    feature_map[:moving] = FEATURE_SD * among_tangents
    return ResidualBase(
        basis,
        np.ascontiguousarray(waves),
        band,
        counts * cells / counts.sum(),
        reference.f,
        -0.5 * (solved.log_det + cells * LOG_2PI),
        float(solved.lag_sums.flat[solved.lag_sums.size // 2] / cells),
        feature_map,
        feature_map @ reference.residual,
    )
