"""What a method needs to know of a model, whether a formula or a user wrote it.

Where the mean is linear in some coefficients, a *target* gives each grid's response and regressors
as arrays, which are called its *fields*. Where those coefficients also have Normal priors, and
nothing else depends on them, the target is *collapsed*: they are integrated out, and each draw
takes them from their exact conditional. That leaves the posterior as it is, without its funnels.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import xarray as xr

from ...arrays import Array, Cells, Mask
from ...ops.base import Tensor
from ...ops.tape.function import Function
from ...regression.priors import CoefficientPrior
from ...sampling.chains import Chains
from ...solvers.scatter import WindowStatistics
from ...spectra import Spectrum
from ..layout import PointLayout
from .observed_fields import ObservedField

Shape = tuple[int, int]
Values = Mapping[str, Array]  # the parts of one draw or of many, by name
JOINT_LOG_LIKELIHOOD = "joint_log_likelihood"


@dataclass(frozen=True, eq=False)
class ObservedGrid:
    """One site of a formula, or one replicate of a hand-written field."""

    name: str
    response: Array  # NaN in the gaps
    weights: Array | None = None

    @cached_property
    def observed(self) -> Mask:
        return ~np.isnan(self.response)

    @property
    def shape(self) -> Shape:
        rows, cols = self.response.shape
        return rows, cols

    @property
    def scale(self) -> Array | None:
        """What the weights multiply each cell's sd by."""
        return None if self.weights is None else self.weights**-0.5


class GridOnTorus(NamedTuple):
    spectrum: int  # its position among the target's spectra
    shape: Shape
    torus: Shape


class FreeSpectrum(NamedTuple):
    """A spectrum, and those of its parameters that are free variables of the model."""

    copies: Sequence[Spectrum]  # one, or one for each site if the sites have their own values
    variables: Mapping[str, Tensor]  # by the parameter's name; any axis of sites comes first


class EffectGroup(NamedTuple):
    """Coefficients that are independent, and share one unknown sd."""

    places: Cells  # among all the coefficients
    sd: Tensor


class PosteriorShape(NamedTuple):
    """What is known beforehand about the posterior's shape. Each array holds places in a point."""

    blocks: list[Cells]  # nearly independent parts: each grid's own spectrum, then all else
    leading: Cells  # the few scales and correlations that bend the posterior
    effects: Cells  # many sampled effects, whose joint mode would be a poor place to start
    correlated: Cells  # beside a latent field, the few that need a dense metric


@dataclass(frozen=True)
class ModelGraph:
    """A target's tensors. Unless it says otherwise, each depends on the model's variables."""

    layout: PointLayout
    spectra: Sequence[Spectrum]  # each grid's, then that of each latent field without a grid
    free_spectra: Sequence[FreeSpectrum]
    # The log-density of everything but the grids' responses, as a tensor of the point.
    log_rest: Tensor
    # What a draw keeps, as tensors of the point, and the shape of each.
    reported: Mapping[str, Tensor]
    reported_shapes: Mapping[str, tuple[int, ...]]
    prior: CoefficientPrior | None = None  # of the coefficients, if the target is collapsed
    groups: Sequence[EffectGroup] = ()


class ExactGramFunction(Protocol):
    def __call__(self, acfs: Sequence[Array]) -> tuple[float, Array]:
        """The log-determinant and the Gram matrix of the fields, summed over the grids."""


class Target(Protocol):
    """A model as the methods see it. `FormulaTarget` and `HandWrittenTarget` are the two kinds.

    For a formula, the members listed before `graph` are cheap, and they alone decide the method.
    """

    solver: str  # the one that was asked for
    padding: Shape | None
    grids: Sequence[ObservedGrid]
    count: int  # of observed cells
    weighted: bool
    is_streamed: bool  # whether the data are too large for memory; the grid is then one block
    latent_tori: Sequence[GridOnTorus]
    # A hand-written model's observed `GaussianField`s. With these, `pm.sample` could take over.
    observed_fields: Sequence[ObservedField]

    @property
    def collapsed(self) -> bool: ...

    @property
    def width(self) -> int:
        """The number of coefficients in the mean."""

    @property
    def separate_spectra(self) -> bool:
        """Whether each grid's spectrum has parameters of its own."""

    @property
    def log_scale(self) -> float:
        """The sum of the logs of any known scales, by which the `fields` were divided."""

    @property
    def is_linear(self) -> bool:
        """Whether the mean is linear in `deviations`, so that the grids have `fields`."""

    @property
    def parameter_shapes(self) -> Mapping[str, tuple[int, ...]]:
        """The free variables that the spectra depend on, by their names in a posterior."""

    def window_statistics(self) -> Sequence[WindowStatistics]:
        """The window solver's statistics of each grid's `fields`."""

    def fields(self, index: int) -> Array:
        """A grid's response less its prior mean, then its regressors: (1 + width, rows, cols).

        They are zero in the gaps.
        """

    def exact_gram(self) -> ExactGramFunction: ...

    def spectrum(self, index: int) -> Spectrum:
        """One of the spectra, for its form. Its parameters may be priors or tensors."""

    def spectral_function(self, index: int, outputs: Callable[[Spectrum], Tensor]) -> Function:
        """Anything computed from one of the spectra, as a function of `parameters`."""

    @property
    def graph(self) -> ModelGraph: ...

    @property
    def posterior_shape(self) -> PosteriorShape: ...

    @property
    def deviations(self) -> Tensor:
        """The sampled coefficients of the `fields`, if the target is linear and not collapsed."""

    def own_log_likelihood(self) -> Tensor:
        """The responses' log-likelihood as the PyMC model defines it, as a tensor of the point."""

    def rough_scales(self) -> tuple[float, CoefficientPrior]:
        """A variance for the field and a prior for the coefficients, before anything is fitted."""

    def explain_start(self) -> None:
        """The density is not finite at the start. Raise an error if the cause is known."""

    @property
    def non_normal_terms(self) -> Mapping[str, str]:
        """The terms whose priors might give them two modes, by the names of their variables."""

    def least_squares_values(self) -> Mapping[str, Array]:
        """The coefficients' variables, where the data alone would put them."""

    # A draw is the `reported` values and, if the target is collapsed, its `drawn_shapes`.

    @property
    def drawn_shapes(self) -> Mapping[str, tuple[int, ...]]: ...

    def drawn(
        self, deviations: Array, prior: CoefficientPrior, rng: np.random.Generator
    ) -> Sequence[Array]:
        """What a draw keeps of the coefficients, in the order of `drawn_shapes`."""

    def parameters(self, values: Values) -> Array:
        """One draw's argument of `spectral_function`."""

    def coefficient_prior(self, values: Values) -> CoefficientPrior:
        """The coefficients' prior in one draw of a collapsed target."""

    def deviations_in(self, values: Values) -> Array:
        """One draw's coefficients of the `fields`."""

    def as_datatree(self, values: Values, chains: Chains, rng: np.random.Generator) -> xr.DataTree:
        """All the draws, whose `values` have the axes (chain, draw, ...)."""

    def annotate(self, idata: xr.DataTree) -> None:
        """Record in a result which model and data it is of. `pm.sample` may have made it."""
