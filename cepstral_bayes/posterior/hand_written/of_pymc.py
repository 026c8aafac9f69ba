"""The fitted field of any PyMC model that holds an observed `GaussianField`."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from ...arrays import Array, Mask
from ...distributions.gaussian import (
    FieldParameters,
    GaussianFieldRV,
    current_value,
    in_model,
    is_scaled,
)
from ...errors import DataWarning, InputError, warn
from ...inference.draw_solver import DrawSolver, padded
from ...inference.methods.exact import ExactMethod
from ...ops.base import Tensor
from ...solvers.interface import Conditional, Solver
from ...solvers.weighted import ScaledSolver
from ...spectra import Spectrum
from ...spectra.roles import roles_in
from ..fitted import ByDraw, FittedField, FittedGrid
from ..graphs import by_draw, dims_of, require_same_data


def observed_fields(model: pm.Model) -> list[Tensor]:
    return [v for v in model.observed_RVs if isinstance(v.owner.op, GaussianFieldRV)]


def principal_directions(means: Array, most: int) -> tuple[Array, Array]:
    """The mean of some draws' means (draw, cell), and the directions in which they vary."""
    means = means[np.isfinite(means).all(axis=1)]
    _, sizes, directions = np.linalg.svd(means - means.mean(axis=0), full_matrices=False)
    leading = directions[sizes > 1e-3 * sizes[0] + 1e-12 * np.abs(means).max()]
    return means.mean(axis=0), leading[:most]


class OwnField(FittedField):
    """An observed variable of a user's model, and the spectrum of the field behind it."""

    def __init__(self, model: pm.Model, variable: Tensor, spectrum: Spectrum) -> None:
        self.model = self.prior_model = self.likelihood_model = model
        self.variable = variable
        self.name = variable.name
        self.attrs = {}
        self._spectrum = spectrum
        self.roles = roles_in(model)

    @cached_property
    def values(self) -> Array:
        if (values := current_value(self.model.rvs_to_values[self.variable])) is None:
            raise InputError(f"{self.name} observes a tensor of other variables, and not data.")
        return np.asarray(values, dtype=float)

    def coords_of(self, variable: Tensor, shape: tuple[int, ...]) -> dict[str, Any]:
        coords = {}
        for dim, size in zip(dims_of(self.model, variable), shape, strict=True):
            labels = self.model.coords.get(dim)
            coords[dim] = np.arange(size) if labels is None else np.array(labels)
        return coords

    def spectral(self, outputs: Callable[[Spectrum], Any]) -> ByDraw:
        tensors = outputs(self._spectrum)
        if isinstance(tensors, list):
            return by_draw(self.model, self.draws, in_model(self.model, tensors))
        return by_draw(self.model, self.draws, *in_model(self.model, [tensors]))

    def extend(self, margin: tuple[int, int], covariates: Any) -> None:
        raise InputError(
            "extend= and covariates= need a formula: this model's mean is known only on its grid. "
            "Pad the observed array with NaN, and give the mean there too."
        )


class PymcField(OwnField):
    """Each replicate is a grid, and counts as a site."""

    def __init__(self, model: pm.Model, variable: Tensor) -> None:
        super().__init__(model, variable, variable.owner.op.spectrum)
        self.count = int(np.sum(~np.isnan(self.values)))
        self.coords = self.coords_of(variable, self.values.shape)
        replicates = list(self.coords.values())[:-2]
        self.site_names = [":".join(map(str, place)) for place in product(*replicates) if place]
        kind = _ScaledReplicate if is_scaled(FieldParameters.of(variable).scale) else _ReplicateGrid
        self.grids = [kind(self, place) for place in np.ndindex(self.values.shape[:-2])]

    def _require_matching(self, idata: xr.DataTree) -> None:
        require_same_data(self.model, idata, self.draws, self.model.named_vars)
        mu, acf, scale = FieldParameters.of(self.variable)
        self.mean = by_draw(self.model, self.draws, pt.broadcast_to(mu, self.values.shape))
        if is_scaled(scale):
            self.scale = by_draw(self.model, self.draws, pt.broadcast_to(scale, self.values.shape))
        # The spectrum was written for the model as it was built, which may since have changed.
        exact = DrawSolver(np.ones(self.values.shape[-2:], bool))
        written = self.spectral(exact.covariance)(0)
        used = by_draw(self.model, self.draws, acf)(0)
        if not np.allclose(written, used, rtol=1e-6, atol=1e-6 * used.max(), equal_nan=True):
            raise InputError(
                f"The spectrum of {self.name} has been changed. Build the model afresh."
            )

    def linear_part(self, draws: Sequence[int]) -> tuple[list[Array], Array]:
        origin, directions = self.principal_means
        fields = np.nan_to_num(np.concatenate([[self.values - origin], directions]))
        fields[:, np.isnan(self.values)] = 0.0
        by_grid = fields.reshape(len(fields), -1, *self.values.shape[-2:]).swapaxes(0, 1)
        return list(by_grid), np.zeros((len(directions), len(directions)))

    @cached_property
    def principal_means(self) -> tuple[Array, Array]:
        """The mean's mean and principal components over the draws: if linear, its regressors."""
        chosen = self.thinned(max(24, min(400, 20_000_000 // self.values.size))).ravel()
        means = np.array(
            [np.where(np.isnan(self.values), 0.0, self.mean(i)).ravel() for i in chosen]
        )
        # A mean as free as the data would leave no residual to check.
        origin, leading = principal_directions(means, self.count // len(self.grids) // 2)
        return origin.reshape(self.values.shape), leading.reshape(-1, *self.values.shape)

    def review(self, predicted: xr.Dataset) -> None:
        if lacking := int(predicted["mean"].isnull().sum()):
            warn(
                f"The mean or the scale of {self.name} is NaN in {lacking:,} gaps, so they have no "
                "prediction. To predict there, give the covariates in those cells.",
                DataWarning,
            )

    def joined(self, parts: Sequence[xr.Dataset]) -> xr.Dataset:
        joined = {}
        for name, first in parts[0].items():
            values = np.stack([part[name].values for part in parts], axis=-3)
            joined[name] = (
                (*first.dims[:-2], *self.coords),
                values.reshape(*first.shape[:-2], *self.values.shape),
            )
        return xr.Dataset(joined, self.coords)


class _ReplicateGrid(FittedGrid):
    def __init__(self, field: PymcField, place: tuple[int, ...]) -> None:
        self.field = field
        self.place = place
        self.response = field.values[place]
        self.coords = dict(zip(("row", "col"), list(field.coords.values())[-2:], strict=True))
        self.draw_solver = DrawSolver.suited_to(
            self.observed, self.shape, padded(self.shape), "auto", ExactMethod.max_solve_flops
        )
        if not self.observed.any():
            self.draw_solver = DrawSolver(self.observed, exact="dense")

    def _scale(self, i: int) -> Array:
        return np.ones(self.shape)

    def conditional(self, i: int, rng: np.random.Generator) -> Conditional:
        if self.observed.any():
            return super().conditional(i, rng)
        rows, cols = self.shape
        variance = self.covariance(i)[rows - 1, cols - 1] * self._scale(i) ** 2
        zeros = np.zeros(self.shape)
        return Conditional(mean=zeros, variance=variance, weights=zeros, precision=zeros)

    def mean(self, i: int) -> Array:
        return self.field.mean(i)[self.place]

    def spectral(self, outputs: Callable[[Spectrum], Any]) -> ByDraw:
        return self.field.spectral(outputs)

    def trend_space(self) -> tuple[Array, Array]:
        origin, directions = self.field.principal_means
        return origin[self.place], np.moveaxis(directions, 0, -3)[self.place]


class _ScaledReplicate(_ReplicateGrid):
    def _scale(self, i: int) -> Array:
        return self.field.scale(i)[self.place]

    def solver(self, i: int, observed: Mask | None = None) -> Solver:
        return ScaledSolver(super().solver(i, observed), self._scale(i))

    def typical_solver(self, covariance: Array, draws: Sequence[int]) -> Solver:
        # Each draw's scale trades with its variance, so only their product can be averaged.
        sizes = np.sqrt([self.covariance(i).max() / covariance.max() for i in draws])
        scale = np.mean([size * self._scale(i) for size, i in zip(sizes, draws, strict=True)], 0)
        return ScaledSolver(super().typical_solver(covariance, draws), scale)

    def noise_by_cell(self, i: int) -> Any:
        return self.noise_variance(i) * self._scale(i) ** 2
