"""The torus solver: any gaps on a large grid, at a cost of O(n log n)."""

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft, ndimage

from ..arrays import Array, Cells, Mask
from . import fourier
from .fourier import conjugate_gradients
from .interface import Conditional

# A solve stops once its estimated error, whitened and summed in squares over the whole grid, is
# below this squared. A conditional draw is then about TOLERANCE**2 / 2 nats from an exact one.
TOLERANCE = 0.2
_REFINEMENTS = 6
_SCALES = (1.5, 6.0)  # in cells, where the preconditioner's bands meet: each costs two more FFTs
_DEPTH = 6.0  # a band fades in over this many times its length


def torus_frequencies(torus: tuple[int, int]) -> tuple[Array, Array]:
    """The frequencies of a real FFT over the torus."""
    return 2 * np.pi * fft.fftfreq(torus[0]), 2 * np.pi * fft.rfftfreq(torus[1])


def wrap_correlation(density: Array, torus: tuple[int, ...], shape: tuple[int, ...]) -> float:
    """Return the largest correlation that the torus puts between opposite edges of the grid.

    `density` is the spectrum at `torus_frequencies`, and `shape` is the grid's.
    """
    acf = fft.irfft2(density, torus)
    # Past half way round, the acf rises again to the edges' true correlation, which is no error.
    edges = [
        np.abs(np.take(acf, min(m - n + 1, m // 2), axis=axis)).max()
        for axis, (m, n) in enumerate(zip(torus, shape, strict=True))
        if n > 1
    ]
    return float(max(edges, default=0.0) / acf[0, 0])


def given_all_other_cells(whole: Array, density: Array, shape: tuple[int, ...]) -> Conditional:
    """Return the `Conditional` of a field `whole` that is known in every cell of a torus.

    The torus's precision multiplies each Fourier coefficient by 1 / F, where F is `density`. So the
    weights are ifft(fft(whole) / F), and the precision's diagonal is the mean of 1 / F. All results
    are cropped to the grid's `shape`.
    """
    precision = 1 / density
    grid = tuple(slice(n) for n in shape)
    return Conditional(
        mean=whole[grid],
        variance=np.zeros(shape),
        weights=fft.irfft2(fft.rfft2(whole) * precision, whole.shape)[grid],
        precision=np.full(shape, fft.irfft2(precision, whole.shape)[0, 0]),
    )


@lru_cache(maxsize=4)
def _depth_weights(packed: bytes, shape: tuple[int, int], torus: tuple[int, int]) -> list[Array]:
    """Return a weight for each band of frequencies, which rises from 0 to 1 inside the gaps.

    Each has the torus's shape. The first is simply 1 at every unknown cell, and the bands of longer
    waves rise more slowly. `packed` is the mask of observed cells as bits, which can be hashed.
    """
    unknown = np.ones(torus, dtype=bool)
    seen = np.unpackbits(np.frombuffer(packed, "uint8"), count=shape[0] * shape[1])
    unknown[: shape[0], : shape[1]] = seen.reshape(shape) == 0
    margin = int(_DEPTH * max(_SCALES))
    depth = ndimage.distance_transform_edt(np.pad(unknown, margin, "wrap"))[
        margin:-margin, margin:-margin
    ]
    return [
        np.minimum(depth / reach, 1).astype("float32")
        for reach in (1, *(_DEPTH * s for s in _SCALES))
    ]


class TorusSolver:
    """A field that wraps round a padded grid, given by its spectrum at `torus_frequencies`.

    The padding counts as a gap. This approximates a stationary field as well as the padding
    exceeds the range: see `wrap_correlation`.
    """

    def __init__(
        self, density: Array, observed: Mask, torus: tuple[int, int], tolerance: float = TOLERANCE
    ) -> None:
        self.density = density
        self.observed = observed
        self.torus = torus
        self.tolerance = tolerance
        self._grid = tuple(slice(n) for n in observed.shape)
        self.iterations = 0

    @cached_property
    def _unit(self) -> float:
        """The spectrum's geometric mean, which scales the numbers for single precision."""
        return float(np.exp(np.log(self.density).mean()))

    @cached_property
    def _depth_weights(self) -> list[Array]:
        return _depth_weights(np.packbits(self.observed).tobytes(), self.observed.shape, self.torus)

    def _filter(self, field: Array, gain: Array) -> Array:
        """Return ifft(gain * fft(field)) over the torus."""
        coefficients = fft.rfft2(field)
        coefficients *= gain
        return fft.irfft2(coefficients, self.torus, overwrite_x=True)

    def _preconditioner(self) -> Callable[[Array], Array]:
        """Return a function that multiplies by a rough covariance of the unknown cells.

        The spectrum F / `_unit` is split into a sum of bands. If band b has the covariance C[b] and
        the diagonal matrix W[b] of `_depth_weights`, the matrix is the sum of W[b] C[b] W[b]. So
        long waves count only deep inside a gap. On cloudy images this takes a fifth of the
        iterations that the spectrum alone takes.
        """
        down, across = torus_frequencies(self.torus)
        frequency = np.hypot(down[:, None], across)
        bands = []
        lower = np.zeros(())
        level = 0.0
        for scale, weight in zip((*_SCALES, None), self._depth_weights, strict=True):
            upper = self.density
            if scale is not None:
                ring = np.abs(frequency - 1 / scale)
                level = max(
                    level, 4 * float(np.median(self.density[ring <= ring.min() + 0.1 / scale]))
                )
                upper = 1 / (1 / self.density + 1 / level)
            bands.append((weight, ((upper - lower) / self._unit).astype("float32")))
            lower = upper
        return lambda values: sum(w * self._filter(w * values, gain) for w, gain in bands)  # type: ignore[return-value]

    def fill(self, field: Array, rng: np.random.Generator | None = None) -> Array:
        """Return the field over the whole torus: its conditional mean, or with `rng` a draw.

        Let P be the torus's precision, o the observed cells, and u the gaps and the padding.
        Conjugate gradients solve

            P[u, u] y[u] = (P^1/2 z)[u] - P[u, o] y[o].

        With z = 0 this gives the conditional mean. With white noise z over the torus it gives a
        draw, whose covariance is P[u, u]^-1.
        """
        precision = 1 / self.density
        unknown = self._depth_weights[0]
        whole = np.zeros(self.torus)
        whole[self._grid] = np.where(self.observed, field, 0.0)
        noise: Array | float = 0.0
        if rng is not None:
            noise = self._filter(rng.standard_normal(self.torus), np.sqrt(precision))
        single = (precision * self._unit).astype("float32")
        precondition = self._preconditioner()
        # Single precision halves the cost of the iterations. The residual that decides when to
        # stop is computed in double precision.
        self.iterations = 0
        for attempt in range(_REFINEMENTS + 1):
            residual = (noise - self._filter(whole, precision)) * unknown * np.sqrt(self._unit)
            size = float(np.abs(residual).max()) or 1.0
            residual = (residual / size).astype("float32")
            error = size * np.sqrt(max(float(np.vdot(residual, precondition(residual))), 0.0))
            if error <= self.tolerance:
                break
            if attempt == _REFINEMENTS or self.iterations >= fourier.MAX_ITERATIONS:
                fourier.warn_unconverged(self.iterations, error, self.tolerance)
                break
            goal = max(0.9 * self.tolerance, 1e-6 * error) / size
            step, count, _ = conjugate_gradients(
                lambda x: self._filter(x, single) * unknown, precondition, residual, goal
            )
            whole += step.astype(float) * (size * np.sqrt(self._unit))
            self.iterations += count
        return whole

    def solve(self, fields: Array) -> Array:
        solved = [self._filter(self.fill(field), 1 / self.density)[self._grid] for field in fields]
        return np.where(self.observed, np.array(solved), 0.0)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        noise = rng.standard_normal((count, *self.torus))
        return self._filter(noise, np.sqrt(self.density))[:, *self._grid]

    def condition(self, field: Array, rng: np.random.Generator) -> Conditional:
        return given_all_other_cells(self.fill(field, rng), self.density, field.shape)

    def conditional_mean(self, field: Array) -> Array:
        return field if self.observed.all() else self.fill(field)[self._grid]

    def complete(self, field: Array, rng: np.random.Generator) -> Array:
        return field if self.observed.all() else self.fill(field, rng)[self._grid]

    def whiten(self, field: Array, rng: np.random.Generator) -> Array:
        return self._filter(self.fill(field, rng), self.density**-0.5)[self._grid]

    def precision_within(self, rows: Cells, cols: Cells) -> Array:
        inverse_acf = fft.irfft2(1 / self.density, self.torus)
        return inverse_acf[rows[:, :, None] - rows[:, None, :], cols[:, :, None] - cols[:, None, :]]
