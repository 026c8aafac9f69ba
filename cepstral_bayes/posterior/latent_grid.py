"""A grid whose cells are independent, given a latent field on a torus."""

from typing import Any

import numpy as np
from scipy import fft

from ..arrays import Array
from ..errors import InputError
from ..regression.families import Tails
from ..solvers.interface import Conditional
from ..solvers.torus import given_all_other_cells
from .fitted import FittedGrid


class LatentGrid(FittedGrid):
    """A grid with a latent field. A subclass defines the methods that are not implemented here.

    Each of those takes a draw's position `i`, and values of the latent field to use in place of
    that draw's own: one `signal` (rows, cols), or several `signals` (k, rows, cols).
    """

    gaussian = False
    additive = False  # whether the response is its trend, plus the signal, plus noise
    has_other_evidence = False  # whether `log_other_evidence` can differ from 0
    field: Any  # the `FittedField` that it is part of
    latent_name: str  # the name of the white noise that the field is made from
    latent_shape: tuple[int, int]  # the shape of the grid before it was extended

    def log_density(self, i: int, signals: Array) -> Array:
        """The log-density of each cell's response, given each of the signals. It is 0 in gaps."""
        raise NotImplementedError

    def log_other_evidence(self, i: int, signals: Array) -> Array:
        """The log-density of the model's other terms that depend on each cell's latent value."""
        return np.zeros(signals.shape)

    def tails(self, i: int, signals: Array, rng: np.random.Generator) -> Tails:
        """P(Y <= y) and P(Y >= y) for each cell's response y, given each of the signals."""
        raise NotImplementedError

    @property
    def simulates_tails(self) -> bool:
        """Whether `tails` is found by simulation.

        If so, it may give 0 for a rare value, and `integrated_tails` is needed.
        """
        return False

    def integrated_tails(self, i: int, signals: Array) -> Tails:
        """The tails from integrating the density: good if small, but a large one may be too low."""
        raise NotImplementedError

    @property
    def can_respond(self) -> bool:
        """Whether `respond` works. A user's likelihood may have a density but no way to draw."""
        return True

    def respond(self, i: int, signal: Array, rng: np.random.Generator) -> Array:
        """Draw a new response in every cell. It is NaN where the model does not define one."""
        raise NotImplementedError

    def moments(self, i: int, signal: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """A new response's mean and variance. They need only be right on average over draws."""
        raise NotImplementedError

    def budget(self, most: int) -> int:
        return most

    def _noise(self, i: int) -> Array:
        """The white noise over the torus from which draw `i`'s latent field is made.

        It is the orthonormal Hartley transform, Re(FFT) - Im(FFT), of the sampled variable.
        """
        name = self.latent_name
        draws = self.field.draws
        if name not in draws:
            raise InputError(
                f"This DataTree lacks {name!r}, the latent field. Sample again without var_names."
            )
        transform = fft.fft2(draws[name].values[divmod(i, self.field.length)], norm="ortho")
        return transform.real - transform.imag

    def latent(self, i: int, rng: np.random.Generator | None = None) -> Array:
        """Draw `i`'s latent field over its torus: IFFT(sqrt(F) FFT(z)), for the spectrum F.

        z is the draw's own white noise, or new noise if `rng` is given.
        """
        torus = self.draw_solver.torus
        white = self._noise(i) if rng is None else rng.standard_normal(torus)
        return fft.irfft2(fft.rfft2(white) * np.sqrt(self.covariance(i)), torus)

    def signal(self, i: int, rng: np.random.Generator | None = None) -> Array:
        """The part of `latent` that lies on the grid. A margin before the grid wraps round."""
        field = self.latent(i, rng)
        shape = self.latent_shape
        margin, room = (np.subtract(s, shape) // 2 for s in (self.shape, field.shape))
        if (margin > room).any():
            raise InputError(
                f"The latent field reaches only {tuple(room.tolist())} rows and columns beyond the "
                f"border. To extend by {tuple(margin.tolist())}, fit again with "
                f"padding={tuple((4 * margin).tolist())}."
            )
        return field[np.ix_(*(np.arange(-m, n + m) for m, n in zip(margin, shape, strict=True)))]

    def given_neighbours(self, i: int, latent: Array) -> Conditional:
        """What is needed for each cell's latent value given all other cells of the torus."""
        return given_all_other_cells(latent, self.covariance(i), self.shape)

    def replicate(self, i: int, rng: np.random.Generator) -> Array:
        return np.where(self.observed, self.respond(i, self.signal(i, rng), rng), np.nan)

    def whitened(self, i: int, rng: np.random.Generator) -> Array:
        if self.field.group != "posterior":
            return np.full(self.shape, np.nan)
        return self._noise(i)[: self.shape[0], : self.shape[1]]
