"""A fit's draws, as the covariances and coefficients that prediction and checks work with."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from scipy import fft

from ..errors import InputError, require_count
from ..ops.base import Tensor
from ..ops.function import Function, split
from ..solvers.algebra import Array, Mask
from ..solvers.fourier import torus_shape
from ..solvers.interface import ExactSolver, Solver, exact_costs
from ..solvers.torus import TorusSolver, torus_frequencies
from ..spectra import Prior, Spectrum
from .graph import site_spectra
from .plan import Plan
from .problem import Problem
from .sites import Site

# Operations in one solve, past which a complete grid's checks turn to FFTs.
_DEAREST_SOLVE = 2.5e9


def require_fit(problem: Problem, idata: Any, group: str = "posterior") -> xr.Dataset:
    """The group of `idata` that holds the draws, once it is known to come from this model."""
    if not isinstance(idata, xr.DataTree):
        raise InputError(
            f"Expected the DataTree that model.sample() returns; got {type(idata).__name__}."
        )
    if group not in idata.children:
        raise InputError(
            f"This DataTree has no {group!r} group, only {list(idata.children)}. Pass the result "
            "of model.sample()."
        )
    draws = idata[group].to_dataset()
    stamp = draws.attrs.get("model_fingerprint", idata.attrs.get("model_fingerprint"))
    needed = ["beta", *problem.design.effects, *problem.free_shapes]
    mend = "Pass the result of this model's own sample()."
    if stamp not in (None, problem.fingerprint):
        raise InputError(
            "This DataTree comes from another model: its data, formula, spectrum or priors "
            f"differ. {mend}"
        )
    if missing := [name for name in needed if name not in draws]:
        raise InputError(
            f"This DataTree lacks {missing}, so it is incomplete or from another model. {mend}"
        )
    shapes = problem.free_shapes | {"beta": (len(problem.design.terms),)}
    if not {"chain", "draw"} <= set(draws.dims):
        raise InputError(
            "The draws have lost their chain or draw dimension. Select with a list, as in "
            "sel(chain=[0])."
        )
    draws = draws.transpose("chain", "draw", ...)
    if wrong := [name for name, shape in shapes.items() if draws[name].shape[2:] != shape]:
        raise InputError(
            f"This DataTree comes from another model: {wrong} have other shapes. {mend}"
        )
    return draws


def spectral_function(
    problem: Problem, index: int, outputs: Callable[[Spectrum], Sequence[Tensor]]
) -> Function:
    """Anything computed from a site's spectrum, as a function of the flat free parameters."""
    shapes = problem.free_shapes
    vector = pt.tensor("parameters", shape=(sum(int(np.prod(shape)) for shape in shapes.values()),))
    values = dict(zip(shapes, split(vector, list(shapes.values())), strict=True))
    return Function(vector, outputs(site_spectra(problem, values)[index]))


def torus_density(problem: Problem, index: int, torus: tuple[int, int]) -> Function:
    """A site's spectrum at a torus's frequencies, as a function of the flat free parameters."""
    return spectral_function(problem, index, lambda s: [s.density(*torus_frequencies(torus))])


def flat(draws: xr.Dataset, names: Any) -> Array:
    """Variables side by side, a row for each draw."""
    count = draws.sizes["chain"] * draws.sizes["draw"]
    columns = [draws[name].values.reshape(count, draws[name].size // count) for name in names]
    return np.concatenate([np.zeros((count, 0)), *columns], axis=1)


def element_labels(draws: xr.Dataset) -> list[str]:
    """The names of `flat`'s columns, as ArviZ writes them."""
    labels = []
    for name, values in draws.items():
        inside = product(*(map(str, values[dim].values) for dim in values.dims[2:]))
        labels += [f"{name}[{', '.join(parts)}]" if parts else str(name) for parts in inside]
    return labels


class Draws:
    """The posterior (or prior) of a plan's problem, draw by draw."""

    def __init__(self, plan: Plan, idata: Any, group: str = "posterior") -> None:
        self.problem, self.group = plan.problem, group
        self.dataset = require_fit(plan.problem, idata, group)
        # A surrogate stands for the exact solver, even on a grid too large for its gradients.
        by_surrogate = self.dataset.attrs.get("method") == "surrogate"
        self.plan = plan.exact if by_surrogate and not plan.why_no_surrogate() else plan
        self.chains, self.length = self.dataset.sizes["chain"], self.dataset.sizes["draw"]
        self.parameters = flat(self.dataset, self.problem.free_shapes)
        self.coefficients = flat(self.dataset, ["beta", *self.problem.design.effects])

    def __len__(self) -> int:
        return self.chains * self.length

    def thinned(self, most: int) -> np.ndarray:
        """Positions (chain, draw) of at most about `most` evenly spread draws."""
        require_count("The number of draws", most, 1, 2**128)
        count = int(np.clip(most // self.chains, 1, self.length))
        return (
            np.arange(self.chains)[:, None] * self.length + np.arange(count) * self.length // count
        )

    def scalar(self, name: str, given: Any) -> Array:
        """A scalar's draws, whether it was sampled or fixed at `given`."""
        return (
            self.dataset[name].values.ravel()
            if isinstance(given, Prior)
            else np.full(len(self), float(given))
        )

    @cached_property
    def alpha(self) -> Array:
        return self.scalar("alpha", self.problem.alpha if self.problem.has_alpha else np.nan)


@dataclass(frozen=True)
class Covariance:
    """One draw's covariance on one site."""

    solver: Solver
    noise: float  # the variance of its white part


class SiteDraws:
    """The draws as one site sees them. `site` may be an extended copy of site `index`."""

    def __init__(self, draws: Draws, index: int, site: Site | None = None) -> None:
        self.draws, self.plan = draws, draws.plan
        self.original = draws.problem.sites[index]
        self.site = site = site or self.original
        self.torus: tuple[int, int] | None = None
        if self.plan.solver == "latent":
            self.torus = self.plan.torus(self.original)
        elif self.plan.solver == "torus" or (
            self.plan.exact_method == "auto"
            and min(exact_costs(site.observed).values())
            > _DEAREST_SOLVE * (1 + 3 * (self.plan.solver == "exact"))
        ):
            added = np.subtract(site.shape, self.original.shape)
            self.torus = torus_shape(self.plan.torus(self.original), tuple(added))

        def outputs(spectrum: Spectrum) -> list[Tensor]:
            shape = site.shape[0] - 1, site.shape[1] - 1
            second = (
                spectrum.density(*torus_frequencies(self.torus))
                if self.torus
                else spectrum.acf(shape)
            )
            return [spectrum.noise_variance(), second]

        self._function = spectral_function(draws.problem, index, outputs)

    def budget(self, most: int) -> int:
        """How many draws, up to `most`, can be solved for in some tens of seconds."""
        if self.plan.solver == "latent":
            return most
        cost = (
            3e4 * np.prod(self.torus)
            if self.torus
            else min(exact_costs(self.site.observed).values())
        )
        return int(np.clip(1e12 / cost, min(24, most), most))

    def covariance(self, i: int, observed: Mask | None = None) -> Covariance:
        noise, values = self._function(self.draws.parameters[i])
        observed = self.site.observed if observed is None else observed
        if self.torus:
            return Covariance(TorusSolver(values, observed, self.torus), float(noise))
        return Covariance(ExactSolver(values, observed, self.plan.exact_method), float(noise))

    def trend(self, i: int) -> Array:
        return self.site.mean(self.draws.coefficients[i])

    def latent_noise(self, i: int) -> Array:
        """The white noise over the torus that a draw's latent field is coloured from."""
        name = self.draws.problem.label("field_white", self.original)
        if name not in self.draws.dataset:
            raise InputError(
                f"This DataTree lacks {name!r}, the latent field. Sample again without var_names."
            )
        transform = fft.fft2(
            self.draws.dataset[name].values[divmod(i, self.draws.length)], norm="ortho"
        )
        return transform.real - transform.imag

    def latent(self, i: int, rng: np.random.Generator | None = None) -> tuple[Array, Array]:
        """A draw's latent field over its torus, or with `rng` a new one, and its spectrum."""
        density = self._function(self.draws.parameters[i])[1]
        white = self.latent_noise(i) if rng is None else rng.standard_normal(self.torus)
        return fft.irfft2(fft.rfft2(white) * np.sqrt(density), self.torus), density
