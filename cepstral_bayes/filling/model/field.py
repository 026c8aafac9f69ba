"""What is learned of one layer, and any patch's gaps given that. See docs/rasters.md."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Image, Mask, single
from .roughness import VarianceEvidence, doubt, local_sd
from .spectrum import FillSpectrum
from .spread import pooled, surroundings
from .torus import Kriging, PaddedGrid

PLANE = 3  # the first terms: a constant, and the place along each axis
# The padding is a third of the side. More joins the edges less, and makes each FFT dearer.
_LEAST_PADDING = 24
_MOST_PADDING = 128
_ROUGHNESS_ROUNDS = 2  # Each round kriges, and then estimates s from the innovations.
# Where solves stop, in sds of the innovations.
_LOOSE = 0.01
_TIGHT = 1e-3
_SEAMLESS = 4e-5  # this error must not show at the seams of tiles
_DRAW_SHARE = 0.01  # A draw's solve stops at this share of its first error.


class Sample(NamedTuple):
    """A patch as the model y = Xβ + K(s ε) sees it. `values` is y, and `terms` is X."""

    values: Array  # NaN in the gaps
    terms: Array  # (term, rows, cols)
    pattern: Array  # what s² is expected to follow
    wraps: bool  # whether the last column adjoins the first
    is_tile: bool = False
    # Along each axis: whether the scene goes on past both ends. Overlap then does a padding's work.
    enclosed: tuple[bool, bool] = (False, False)

    def torus(self) -> PaddedGrid:
        """The sample's grid, padded into a torus. Columns that already wrap get no padding."""
        padding = []
        for side, enclosed in zip(self.values.shape, self.enclosed, strict=True):
            most = _LEAST_PADDING if enclosed else _MOST_PADDING
            padding.append(int(np.clip(side // 3, _LEAST_PADDING, most)) if side > 1 else 0)
        return PaddedGrid(~np.isnan(self.values), (padding[0], 0 if self.wraps else padding[1]))


class PatchEstimate(NamedTuple):
    """The mean and variance of a patch, each (rows, cols), and the errors of their computation.

    The variance is NaN except in the cells that were asked for.
    """

    mean: Array
    variance: Array
    sd_error: float = 0.0
    solver_error: float = 0.0


class LayerField(NamedTuple):
    """The fitted model y = Xβ + unit · u of one layer, where u = K(s ε).

    The local sd s is not kept, since each patch estimates its own. A root R of a covariance is a
    matrix such that R R′ is that covariance.
    """

    unit: float  # the size, in the data's units, of one unit of u
    coefficients: Array  # β
    coefficient_root: Array  # a root of the covariance of β
    spectrum: FillSpectrum
    spectrum_root: Array  # a root of the covariance of the spectrum's parameters
    loss: float  # how much gaps shrink the innovations beside them: see `VarianceEvidence.of`
    level: float  # the innovations' mean square, to which s² is relative
    strengths: Array  # ν, for each window of the local variance
    widening: float = 1.0  # c, which multiplies the sds

    def estimate(
        self,
        sample: Sample,
        cells: Mask,
        draws: int,
        seed: Sequence[int] | np.random.Generator,
        roughly: bool = False,
    ) -> PatchEstimate:
        """The conditional mean of the whole patch, and the conditional variance of its `cells`.

        Kriging of u = (y − Xβ) / unit alternates with estimates of s. The mean is then

            Xβ + unit · E[u | observed cells, s]

        The variance is (c · unit)² times the pooled mean square of `draws` simulated errors.
        `roughly` stops the last solve early.
        """
        trend = np.tensordot(self.coefficients, sample.terms, 1)
        variance = np.full(trend.shape, np.nan)
        torus = sample.torus()
        field = torus.extended((sample.values - trend) / self.unit)
        spectrum = self.spectrum.on(torus)
        pattern = torus.extended(sample.pattern)
        kriging = Kriging(torus, spectrum, np.sqrt(pattern))
        for _ in range(_ROUGHNESS_ROUNDS):
            mean = kriging.solve(field, 0, floor=_LOOSE)
            evidence = VarianceEvidence.of(kriging, mean, self.loss, pattern).over(self.level)
            field = mean.field
            kriging = Kriging(torus, spectrum, local_sd(evidence, self.strengths))
        final = _SEAMLESS if sample.is_tile else _TIGHT
        mean = kriging.solve(field, 0, floor=_LOOSE if roughly else final)
        filled = trend + self.unit * mean.field[torus.grid].astype(float)
        if not cells.any():
            return PatchEstimate(filled, variance)
        asked = torus.padded(cells) > 0
        rng = np.random.default_rng(seed)
        noise_sd = np.sqrt(doubt(kriging, pattern))
        halves = self._mean_squares(kriging, noise_sd, sample.terms, mean.field, asked, draws, rng)
        spread = pooled(surroundings(torus, kriging.local_sd**2, asked), halves, draws)
        variance[cells] = (self.widening * self.unit) ** 2 * spread.variance
        return PatchEstimate(filled, variance, spread.error, mean.error)

    def _mean_squares(
        self,
        kriging: Kriging,
        noise_sd: Image,
        terms: Array,
        mean: Image,
        cells: Mask,
        draws: int,
        rng: np.random.Generator,
    ) -> Array:
        """The mean square of conditional draws less the conditional mean, in units of u.

        Each draw has its own f and β, from their Laplace approximation, and its noise has the sd
        `noise_sd`. The result has shape (2, cells): one row for each half of the draws.
        """
        torus = kriging.torus
        sums = np.zeros((2, np.count_nonzero(cells)))
        directions = np.tensordot(self.coefficient_root.T / self.unit, terms, 1)
        shifts = np.array([torus.extended(direction) for direction in directions])
        for draw in range(draws):
            step = self.spectrum_root @ rng.standard_normal(len(self.spectrum_root))
            nudged = kriging.with_spectrum(self.spectrum.nudged_on(torus, kriging.spectrum, step))
            start = mean - np.tensordot(single(rng.standard_normal(len(shifts))), shifts, 1)
            noise = noise_sd * rng.standard_normal(torus.shape, np.float32)
            sums[draw % 2] += (nudged.solve(start, _DRAW_SHARE, noise).field - start)[cells] ** 2
        return sums / [[draws - draws // 2], [draws // 2]]
