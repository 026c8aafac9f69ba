"""How the covariance of one draw is solved, for prediction and checks."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Mask
from ..ops.base import Tensor
from ..solvers.fourier import torus_shape
from ..solvers.interface import ExactSolver, Solver, exact_costs
from ..solvers.torus import TorusSolver, torus_frequencies
from ..solvers.weighted import WeightedSolver
from ..spectra import Spectrum

Shape = tuple[int, int]


def padded(shape: Shape, padding: Shape | None = None) -> Shape:
    """The shape of the torus on which a Gaussian field of this shape is embedded."""
    usual = tuple(int(np.clip(n // 7, 24, 128)) if n > 1 else 0 for n in shape)
    return torus_shape(shape, padding or usual)


def density_on_torus(torus: Shape, spectrum: Spectrum) -> Tensor:
    """The spectrum at the frequencies of a real FFT over the torus."""
    return spectrum.density(*torus_frequencies(torus))


@dataclass(frozen=True)
class DrawSolver:
    """Makes the solver for one draw's covariance: on the `torus` if it is given, or else exact."""

    observed: Mask
    torus: Shape | None = None
    exact: str = "auto"
    scale: Array | None = None  # from weights, which only dense algebra takes

    @classmethod
    def suited_to(
        cls, observed: Mask, shape: Shape, torus: Shape, exact: str, max_flops: float
    ) -> "DrawSolver":
        """An exact solver if one is named or costs at most `max_flops`, and otherwise a torus.

        `torus` belongs to a grid of this `shape`. If `observed` is larger, so is the torus.
        """
        if exact != "auto" or min(exact_costs(observed).values()) <= max_flops:
            return cls(observed, None, exact)
        return cls(observed, torus_shape(torus, tuple(np.subtract(observed.shape, shape))))

    def covariance(self, spectrum: Spectrum) -> Tensor:
        """What the solver needs of a spectrum. It is linear in the covariance."""
        if self.torus:
            return density_on_torus(self.torus, spectrum)
        max_lag = self.observed.shape[0] - 1, self.observed.shape[1] - 1
        if self.scale is not None:
            return spectrum._acfs_for_weights(max_lag)
        return spectrum.acf(max_lag)

    def __call__(self, covariance: Array, observed: Mask | None = None) -> Solver:
        observed = self.observed if observed is None else observed
        if self.torus:
            return TorusSolver(covariance, observed, self.torus)
        if self.scale is not None:
            return WeightedSolver(covariance, observed, self.scale)
        return ExactSolver(covariance, observed, self.exact)

    def budget(self, most: int) -> int:
        """How many draws, up to `most`, can be solved for in some tens of seconds."""
        costs = exact_costs(self.observed)
        cost = min(costs.values()) if self.scale is None else costs["dense"]
        if self.torus:
            cost = 3e4 * float(np.prod(self.torus))
        return int(np.clip(1e12 / cost, min(24, most), most))
