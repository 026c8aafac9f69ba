"""The local variance s²: the innovations' mean square in ever narrower windows."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from ...arrays import Array, Image, single
from .torus import KrigedField, Kriging, PaddedGrid

WIDTHS = (32.0, 12.0, 5.0, 2.0)  # of the windows, as sds in cells
# A window's strength ν is the number of cells that the wider window's variance counts as. Lower
# strengths than these would predict observed cells better, and gaps worse.
_LEAST_STRENGTHS = (400, 100, 15, 5)
_MULTIPLES = 2.0 ** np.arange(12)  # the multiples of the least strengths that are tried
# The least s², relative to the mean. Less would suit flat ground, but would slow the solver.
_FLATTEST = 1e-3
# The doubt about s fades once this share of a window of this width is observed.
_DOUBT_COVER = 0.15
_DOUBT_WIDTH = 5.0
_MOST_DOUBT = 0.8
_LEAST_COUNT = 0.05
_JUDGED_CELLS = 8000
_TAIL = 8.0  # degrees of freedom of the score that chooses the strengths, which outliers would sway


class VarianceEvidence(NamedTuple):
    """What each cell says of s² / pattern, where `pattern` is what s² is expected to follow.

    `squares` is r² / pattern, with r = K⁻¹u the innovations of the conditional mean. `counts` is h,
    the share of an innovation that gaps leave to be seen. Both are 0 at unknown cells.
    """

    torus: PaddedGrid
    squares: Image
    counts: Image
    pattern: Image

    @classmethod
    def of(
        cls, kriging: Kriging, mean: KrigedField, loss: float, pattern: Image
    ) -> "VarianceEvidence":
        """The evidence in a conditional mean.

        Beside a gap the mean's innovations are too small, so h = 1 − loss · `gap_share`.
        """
        torus = kriging.torus
        squares = (mean.innovations * kriging.local_sd) ** 2 / pattern
        counts = np.clip(1 - loss * gap_share(kriging), _LEAST_COUNT, 1)
        return cls(torus, squares * torus.observed, counts * torus.observed, pattern)

    def over(self, level: float) -> "VarianceEvidence":
        """The evidence with its squares divided by `level`."""
        return self._replace(squares=self.squares / level)


def gap_share(kriging: Kriging) -> Image:
    """How much of each cell's innovation comes from unknown cells.

    With k the weights of the filter K⁻¹, it is Σ k² over the unknown cells, divided by Σ k² over
    all cells.
    """
    torus = kriging.torus
    weights = fft.irfft2(kriging.whitening, torus.shape) ** 2
    return torus.filtered(torus.unknown, fft.rfft2(weights / weights.sum()).real)


def _area(torus: PaddedGrid, width: float) -> float:
    """How many cells a window holds, if the cell at its centre has a weight of 1."""
    down, across = (
        np.mean(np.exp(width**2 * (np.cos(2 * np.pi * np.arange(side) / side) - 1)))
        for side in torus.shape
    )
    return float(1 / (down * across))


def _window_sums(evidence: VarianceEvidence) -> list[tuple[Image, Image]]:
    """For each of the WIDTHS, the sums Σ w r² and Σ w h around every cell of the torus."""
    torus = evidence.torus
    squares, counts = (torus.blurred(part, WIDTHS) for part in (evidence.squares, evidence.counts))
    areas = [_area(torus, width) for width in WIDTHS]
    return [
        (np.maximum(square, 0) * area, np.maximum(count, 0) * area)
        for square, count, area in zip(squares, counts, areas, strict=True)
    ]


def best_strengths(evidence: list[VarianceEvidence]) -> Array:
    """For each window, the strength ν that best predicts a cell's square from those around it.

    The windows are taken in turn, from the widest. Each cell is left out of its own sums, and its
    innovation is scored by Student's t with the variance s² that the other cells give.
    """
    parts = []
    for of_patch in evidence:
        cells = np.flatnonzero(of_patch.counts > 0.5 * of_patch.counts.max())
        cells = cells[:: 1 + len(cells) * len(evidence) // _JUDGED_CELLS]
        sums = [(of_patch.squares, of_patch.counts), *_window_sums(of_patch)]
        parts.append([[part.ravel()[cells] for part in pair] for pair in sums])
    (own_square, own_count), *windows = np.concatenate(parts, axis=2, dtype=float)
    variance = np.ones(len(own_square))
    strengths = []
    for (squares, counts), least in zip(windows, _LEAST_STRENGTHS, strict=True):
        prior = least * _MULTIPLES[:, None]
        tried = np.maximum(squares - own_square, 0) + prior * variance
        tried = np.maximum(tried / (np.maximum(counts - own_count, 0) + prior), _FLATTEST)
        ratios = own_square / own_count / tried
        deviance = np.log(tried) + (_TAIL + 1) * np.log1p(ratios / (_TAIL - 2))
        best = np.argmin(deviance.sum(axis=1))
        variance = tried[best]
        strengths.append(prior[best, 0])
    return np.array(strengths)


def local_sd(evidence: VarianceEvidence, strengths: Array) -> Image:
    """The local sd s at every cell of the torus.

    Starting from s² = 1, each window in turn, from the widest, with weights w and strength ν, gives

        s² ← (Σ w r² + ν s²) / (Σ w h + ν)

    The last s² is kept above _FLATTEST, and multiplied by the pattern.
    """
    variance = np.ones(evidence.torus.shape, np.float32)
    for (squares, counts), strength in zip(_window_sums(evidence), strengths.tolist(), strict=True):
        variance = (squares + strength * variance) / (counts + strength)
    return single(np.sqrt(np.maximum(variance, _FLATTEST) * evidence.pattern))


def doubt(kriging: Kriging, pattern: Image) -> Image:
    """The factor that raises the variance of a draw's noise far from data, where s is a guess.

        1 + min(v, _MOST_DOUBT) exp(−cover / _DOUBT_COVER)

    `cover` is the observed share of a window around the cell. v is the variance of log(s² /
    pattern) over the observed cells: the more s varies where it is known, the worse the guess.
    """
    torus = kriging.torus
    logs = np.log(kriging.local_sd**2 / pattern)[torus.observed]
    variety = float(logs.var()) if len(logs) else 0.0
    (cover,) = torus.blurred(1 - torus.unknown, (_DOUBT_WIDTH,))
    return 1 + min(variety, _MOST_DOUBT) * np.exp(-np.maximum(cover, 0) / _DOUBT_COVER)
