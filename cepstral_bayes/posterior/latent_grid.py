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
    """A subclass gives the methods that raise here.

    Each takes a draw's position, and values of the latent field in place of that draw's own:
    one `signal` (rows, cols), or several `signals` (k, rows, cols).
    """

    gaussian = False
    additive = False  # whether the response is its trend, plus the signal, plus noise
    has_other_evidence = False
    field: Any  # the `FittedField` that it is part of
    latent_name: str  # of the white noise that the field is coloured from
    latent_shape: tuple[int, int]  # that of the grid, before it was extended

    def log_density(self, i: int, signals: Array) -> Array:
        """Of each cell's response. It is 0 in the gaps."""
        raise NotImplementedError

    def log_other_evidence(self, i: int, signals: Array) -> Array:
        """What else the model says of each cell's latent value."""
        return np.zeros(signals.shape)

    def tails(self, i: int, signals: Array, rng: np.random.Generator) -> Tails:
        raise NotImplementedError

    @property
    def simulates_tails(self) -> bool:
        """If so, `tails` may give 0 for a rare value, and `integrated_tails` is needed."""
        return False

    def integrated_tails(self, i: int, signals: Array) -> Tails:
        """From the density. They are good for a small tail, and may understate a large one."""
        raise NotImplementedError

    @property
    def can_respond(self) -> bool:
        """A user's likelihood may have a density and no way to draw."""
        return True

    def respond(self, i: int, signal: Array, rng: np.random.Generator) -> Array:
        """A new response in every cell. It is NaN where the model does not say."""
        raise NotImplementedError

    def moments(self, i: int, signal: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """The mean and the variance of that. They need be right only on average over the draws."""
        raise NotImplementedError

    def budget(self, most: int) -> int:
        return most

    def _noise(self, i: int) -> Array:
        """The white noise over the torus that a draw's latent field is coloured from."""
        name = self.latent_name
        draws = self.field.draws
        if name not in draws:
            raise InputError(
                f"This DataTree lacks {name!r}, the latent field. Sample again without var_names."
            )
        transform = fft.fft2(draws[name].values[divmod(i, self.field.length)], norm="ortho")
        return transform.real - transform.imag

    def latent(self, i: int, rng: np.random.Generator | None = None) -> Array:
        """A draw's latent field over its torus, or with `rng` a new one."""
        torus = self.draw_solver.torus
        white = self._noise(i) if rng is None else rng.standard_normal(torus)
        return fft.irfft2(fft.rfft2(white) * np.sqrt(self.covariance(i)), torus)

    def signal(self, i: int, rng: np.random.Generator | None = None) -> Array:
        """`latent`, on the grid."""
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
        return given_all_other_cells(latent, self.covariance(i), self.shape)

    def replicate(self, i: int, rng: np.random.Generator) -> Array:
        return np.where(self.observed, self.respond(i, self.signal(i, rng), rng), np.nan)

    def whitened(self, i: int, rng: np.random.Generator) -> Array:
        if self.field.group != "posterior":
            return np.full(self.shape, np.nan)
        return self._noise(i)[: self.shape[0], : self.shape[1]]
