"""The field u = K(s ε) on a padded grid, and its gaps given the rest. See docs/rasters.md.

Everything is in single precision, which halves the cost: the spectrum's range is limited to suit.
"""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, ndimage

from ...arrays import Image, Mask, single
from .pyramid import smoothly_filled

# The preconditioner's bands of waves meet at these lengths, in cells. A band counts only as deep in
# a gap as _DEPTH times its length. These took the fewest iterations on images, smooth and rough.
_LENGTHS = (1.5, 6.0)
_DEPTH = 2.5
_BAND_LEVEL = 0.35  # where a band is cut off, as a share of the spectrum at its length
_WRAPPED = 36  # cells: how far depths are measured across the torus's edges
_MOST_ITERATIONS = 300


def dot(first: Image, second: Image) -> float:
    return float(np.vdot(first, second))


class PaddedGrid:
    """A grid whose opposite edges meet, beyond some padding. The padding counts as a gap.

    `grid` selects the original cells from an array over the torus. `down` and `across` are the
    frequencies of its real FFT, in radians per cell.
    """

    def __init__(self, observed: Mask, padding: tuple[int, int]) -> None:
        sides = [
            fft.next_fast_len(side + more, real=True) if more else side
            for side, more in zip(observed.shape, padding, strict=True)
        ]
        self.shape = sides[0], sides[1]
        self.grid = slice(observed.shape[0]), slice(observed.shape[1])
        self.observed = self.padded(observed) > 0
        self.unknown = single(~self.observed)
        self.down = single(2 * np.pi * fft.fftfreq(sides[0]))
        self.across = single(2 * np.pi * fft.rfftfreq(sides[1]))

    def padded(self, values: ArrayLike, beyond: float = 0.0) -> Image:
        """The grid's values over the whole torus, with `beyond` in the padding."""
        whole = np.full(self.shape, beyond, np.float32)
        whole[self.grid] = values
        return whole

    def extended(self, values: ArrayLike) -> Image:
        """The grid's values over the whole torus, filled smoothly in the gaps and the padding."""
        return smoothly_filled(self.padded(values, np.nan), wraps=True)

    def filtered(self, image: Image, gain: Image) -> Image:
        """The image with each frequency multiplied by its `gain`: a convolution round the torus."""
        waves = fft.rfft2(image)
        waves *= gain
        return fft.irfft2(waves, self.shape, overwrite_x=True)

    def window(self, width: float) -> Image:
        """The gain of a blur whose weights add up to 1, and have an sd of `width` cells."""
        down, across = (np.exp(width**2 * (np.cos(f) - 1)) for f in (self.down, self.across))
        # Denormal numbers are slow.
        return single(np.outer(*(np.where(gain > 1e-15, gain, 0) for gain in (down, across))))

    def blurred(self, image: Image, widths: tuple[float, ...]) -> list[Image]:
        waves = fft.rfft2(image)
        return [fft.irfft2(waves * self.window(width), self.shape) for width in widths]

    @cached_property
    def depth(self) -> Image:
        """The distance from each cell to the nearest observed cell."""
        if not self.observed.any():  # a tile that lies wholly under cloud
            return np.full(self.shape, max(self.shape), np.float32)
        margins = [min(_WRAPPED, side - 1) for side in self.shape]
        around = np.pad(~self.observed, [(margin, margin) for margin in margins], "wrap")
        depth = ndimage.distance_transform_edt(around)
        return single(depth[margins[0] :, margins[1] :][: self.shape[0], : self.shape[1]])

    @cached_property
    def ramps(self) -> list[Image]:
        """For each band of waves, a weight that rises smoothly from 0 at the observed cells."""
        ramps = [self.unknown]
        blurs = self.blurred(self.depth, tuple(2 * length / 3 for length in _LENGTHS))
        for length, blur in zip(_LENGTHS, blurs, strict=True):
            ramps.append(np.tanh(np.clip(blur, 0, self.depth) / (_DEPTH * length)) ** 1.5)
        return ramps

    @cached_property
    def rings(self) -> list[Mask]:
        """For each length at which two bands meet, a mask of the frequencies near 1 / length."""
        frequency = np.hypot(self.down[:, None], self.across)
        offsets = [np.abs(frequency * length - 1) for length in _LENGTHS]
        return [offset <= offset.min() + 0.1 for offset in offsets]


class KrigedField(NamedTuple):
    """The result of `Kriging.solve`."""

    field: Image  # u, over the whole torus
    innovations: Image  # ε = K⁻¹u / s, less the noise that it was fitted to
    error: float  # the error that the solve left, in sds of an innovation


class Kriging:
    """The unknown cells of u = K(s ε), given the observed cells.

    `spectrum` is f = K² at the torus's frequencies, and `local_sd` is s at its cells. The precision
    of u is K⁻¹ diag(s⁻²) K⁻¹.
    """

    def __init__(self, torus: PaddedGrid, spectrum: Image, local_sd: Image) -> None:
        self.torus = torus
        self.spectrum = spectrum
        self.local_sd = local_sd
        self.whitening = 1 / np.sqrt(spectrum)
        self._weights = 1 / local_sd
        self._bands = self._preconditioner()

    def _preconditioner(self) -> list[tuple[Image, Image]]:
        """A rough covariance of the unknown cells, in which long waves count only deep in a gap.

            M = Σ_b W_b G_b W_b

        The filters G_b split f into bands of waves, and their gains add up to f. W_b is diagonal:
        the band's ramp, which is 0 at observed cells, times a local average of s. Returns the pairs
        (W_b, gain of G_b).
        """
        torus = self.torus
        up_to = []
        level = 0.0
        for ring in torus.rings:
            level = max(level, _BAND_LEVEL * float(np.median(self.spectrum[ring])))
            up_to.append(self.spectrum * level / np.hypot(self.spectrum, level))
        gains = np.diff([np.zeros_like(self.spectrum), *up_to, self.spectrum], axis=0)
        precisions = [self._weights**2, *torus.blurred(self._weights**2, _LENGTHS)]
        least = precisions[0].min()
        return [
            (ramp / np.sqrt(np.maximum(precision, least)), np.maximum(gain, 0))
            for ramp, precision, gain in zip(torus.ramps, precisions, gains, strict=True)
        ]

    def with_spectrum(self, spectrum: Image) -> "Kriging":
        """A copy with another spectrum, which must be near enough to share the preconditioner."""
        twin = copy.copy(self)
        twin.spectrum = spectrum
        twin.whitening = 1 / np.sqrt(spectrum)
        return twin

    def _preconditioned(self, residual: Image) -> Image:
        total = np.zeros_like(residual)
        for weight, gain in self._bands:
            total += weight * self.torus.filtered(weight * residual, gain)
        return total

    def whitened(self, field: Image) -> Image:
        """The innovations ε = K⁻¹u / s of a field u."""
        return self.torus.filtered(field, self.whitening) * self._weights

    def solve(
        self, start: Image, share: float, noise: Image | None = None, floor: float = 0.0
    ) -> KrigedField:
        """Move the unknown cells of `start` so that the innovations are nearest to `noise`.

        Preconditioned conjugate gradients minimise, over the unknown cells of u,

            ‖K⁻¹u / s − noise‖²

        With no noise the result is the conditional mean, and with white noise it is a conditional
        draw. The solve stops once the error is down to a `share` of what it was, or to `floor`. All
        arrays have the shape of the torus.
        """
        field = start.copy()
        misfit = self.whitened(start)
        if noise is not None:
            misfit -= noise
        # An error must be small beside the observed cells' innovations, however few they are.
        observed = int(np.count_nonzero(self.torus.observed))
        count = max(min(observed, field.size - observed), 1)
        direction = np.zeros_like(field)
        before = np.inf
        goal = 0.0
        for iteration in range(_MOST_ITERATIONS + 1):
            slope = self.torus.filtered(misfit * self._weights, self.whitening)
            descent = self._preconditioned(slope)
            energy = dot(slope, descent)
            if iteration == 0:
                goal = share**2 * energy
                if floor:
                    goal = max(min(goal, share**2 * observed), floor**2 * count)
            if energy <= max(goal, 1e-20) or iteration == _MOST_ITERATIONS:
                break
            direction *= energy / before
            direction -= descent
            change = self.whitened(direction)
            step = -dot(change, misfit) / dot(change, change)
            field += step * direction
            misfit += step * change
            before = energy
        return KrigedField(field, misfit, float(np.sqrt(max(energy, 0.0) / count)))
