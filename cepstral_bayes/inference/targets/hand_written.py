"""The target of a PyMC model that a user wrote, or added to."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations
from pytensor.graph import clone_replace
from pytensor.graph.traversal import ancestors, graph_inputs

from ...arrays import Array, Cells
from ...distributions.gaussian import FieldParameters, in_model
from ...distributions.latent import latent_fields
from ...errors import CannotHelpError, InputError
from ...ops.base import Tensor, as_float
from ...ops.tape.function import Function
from ...ops.user_graphs import as_pymc_compiles, is_random, lowered, plain
from ...regression.priors import CoefficientPrior
from ...sampling.chains import Chains
from ...sampling.long_vectors import LARGEST_BLOCK
from ...solvers.scatter import WindowStatistics, statistics_in_memory
from ...spectra import Spectrum
from ...spectra.priors import LOCATION_SCALE, Standardise, prior_scale_of
from ...spectra.roles import roles_in
from ..coefficients import SummedGram
from ..layout import PointLayout, initial_values, pieces_of
from ..likelihoods import is_dense_enough
from ..results import record_auxiliary, record_evidence, record_how
from .hand_written_regression import (
    HandWrittenRegression,
    integrable_regression,
    least_field_variance,
    sampled_regression,
)
from .missing_covariates import without_missing_covariates
from .observed_fields import ObservedField, gaussian_fields
from .target import (
    JOINT_LOG_LIKELIHOOD,
    EffectGroup,
    FreeSpectrum,
    GridOnTorus,
    ModelGraph,
    ObservedGrid,
    PosteriorShape,
    Shape,
    Values,
)

_MOST_COORDINATES = 400  # past this, pilot runs are too short to fit a dense map
_LONGEST_LEADER = 2  # a longer variable is taken for coefficients, which bend no posterior
# Integrating the coefficients out takes a factorisation for each replicate. Without it, replicates
# that have the same gaps share one.
_MOST_REPLICATES = 4


def _is_location_scale(variable: Tensor) -> bool:
    return any(isinstance(variable.owner.op, getattr(pm, name).rv_type) for name in LOCATION_SCALE)


def _total(terms: Sequence[Tensor]) -> Tensor:
    return sum((plain(term).sum() for term in terms), as_float(0.0))


class HandWrittenTarget:
    """The `Target` of a user's PyMC model. Each replicate of an observed field is a grid.

    If `integrable_regression` finds Normal coefficients in the fields' means, the target is
    collapsed, and is sampled as a formula's is. Otherwise a point holds every free variable.

    A variable with a location and a scale, such as a Normal, is sampled in its prior's units. That
    makes a point's scale independent of the data's, and gives a hierarchical model a mode.
    """

    weighted = False
    is_streamed = False

    def __init__(
        self,
        model: pm.Model,
        solver: str | None = None,
        padding: Shape | None = None,
        integrate: bool = True,
    ) -> None:
        """By default the `solver` is the one that the fields name.

        Unless `integrate` is false, the coefficients are integrated out wherever they can be.
        """
        self._integrate = integrate
        self.model = model
        self.padding = padding
        self._field_variables = gaussian_fields(model)
        self.observed_fields: Sequence[ObservedField] = [
            ObservedField(model, rv) for rv in self._field_variables
        ]
        named_solvers = {field.solver for field in self.observed_fields}
        self.solver = solver or (named_solvers.pop() if len(named_solvers) == 1 else "mixed")
        self.grids: Sequence[ObservedGrid] = []
        self._spectra: list[Spectrum] = []
        for field in self.observed_fields:
            for number in np.flatnonzero(field.observed.any(axis=(1, 2))):
                grid = ObservedGrid(f"{field.variable.name}_{number}", field.values[number])
                self.grids = [*self.grids, grid]
                self._spectra.append(field.spectrum)
        self.count = sum(int(grid.observed.sum()) for grid in self.grids)
        self._latent = latent_fields(model)
        self.latent_tori: Sequence[GridOnTorus] = [
            GridOnTorus(len(self.grids) + i, latent.shape, latent.torus)
            for i, latent in enumerate(self._latent)
        ]
        self._spectra += [latent.spectrum for latent in self._latent]
        self._standardised = [
            rv
            for rv in model.free_RVs
            if model.rvs_to_transforms[rv] is None and _is_location_scale(rv)
        ]
        self._transforms = model.rvs_to_transforms | dict.fromkeys(
            self._standardised, Standardise()
        )

    def require_suitable(self) -> None:
        """Raise `CannotHelpError` for a model that none of our methods can sample."""
        free = self.model.free_RVs
        if discrete := [rv.name for rv in free if not rv.dtype.startswith("float")]:
            raise CannotHelpError(f"{discrete[0]} is discrete")
        if not free:
            raise InputError("The model has no free variable, so there is nothing to sample.")
        if not (self._field_variables or self._latent):
            raise CannotHelpError("it has no observed GaussianField and no LatentField")
        size = self._layout.size
        if size > _MOST_COORDINATES and not self._latent:
            raise CannotHelpError(
                f"it has {size:,} parameters that cannot be integrated out, and the limit is "
                f"{_MOST_COORDINATES}"
            )
        if is_random([self.graph.log_rest]):
            raise CannotHelpError("its density is random")

    @cached_property
    def _whole(self) -> PointLayout:
        """The layout of all the free variables, with any that are integrated out."""
        return PointLayout(self.model, self.model.free_RVs, self._transforms)

    @cached_property
    def _layout(self) -> PointLayout:
        if self._integrated is None or not self._integrated.variables:
            return self._whole
        sampled = [rv for rv in self.model.free_RVs if rv not in self._integrated.variables]
        return PointLayout(self.model, sampled, self._transforms)

    @property
    def _may_be_linear(self) -> bool:
        are_known = all(field.is_known for field in self.observed_fields)
        return are_known and not self._latent and self.solver not in ("mixed", "iterative")

    @cached_property
    def _integrated(self) -> HandWrittenRegression | None:
        if not (self._integrate and self._may_be_linear and is_dense_enough(self.grids)):
            return None
        if max(len(field.values) for field in self.observed_fields) > _MOST_REPLICATES:
            return None
        return integrable_regression(self._whole, self.observed_fields)

    @cached_property
    def _regression(self) -> HandWrittenRegression | None:
        if self._integrated is not None or not self._may_be_linear:
            return self._integrated
        return sampled_regression(self._whole, self.observed_fields)

    @property
    def _linear(self) -> HandWrittenRegression:
        if self._regression is None:
            raise CannotHelpError("its mean is not linear in its parameters")
        return self._regression

    @property
    def collapsed(self) -> bool:
        return self._integrated is not None

    @property
    def is_linear(self) -> bool:
        return self._regression is not None

    @cached_property
    def width(self) -> int:
        if self._integrated is not None:
            return len(self._integrated.columns) - 1
        means = [FieldParameters.of(variable).mu for variable in self._field_variables]
        return len(self._whole.places_behind(means))

    @cached_property
    def _places_by_grid(self) -> list[Cells]:
        """The coordinates that each grid's covariance depends on."""
        by_grid = []
        for field in self.observed_fields:
            places = self._layout.places_behind([FieldParameters.of(field.variable).acf])
            by_grid += [places] * int(field.observed.any(axis=(1, 2)).sum())
        return by_grid

    @property
    def separate_spectra(self) -> bool:
        if not self.collapsed or len(self.grids) < 2:
            return False
        places = np.concatenate(self._places_by_grid)
        return all(map(len, self._places_by_grid)) and len(np.unique(places)) == len(places)

    def fields(self, index: int) -> Array:
        first = sum(int(grid.observed.sum()) for grid in self.grids[:index])
        observed = self.grids[index].observed
        columns = self._linear.columns
        fields = np.zeros((len(columns), *observed.shape))
        fields[:, observed] = columns[:, first : first + observed.sum()]
        return fields

    def window_statistics(self) -> list[WindowStatistics]:
        return [statistics_in_memory(self.fields(index)) for index in range(len(self.grids))]

    def exact_gram(self) -> SummedGram:
        return SummedGram(self.grids, map(self.fields, range(len(self.grids))), self.solver)

    def spectrum(self, index: int) -> Spectrum:
        return self._spectra[index]

    @cached_property
    def _parameter_variables(self) -> list[Tensor]:
        values = [
            parameter.value
            for spectrum in self._spectra
            for parameter in spectrum.parameters.values()
            if isinstance(parameter.value, pt.TensorVariable) and not parameter.hyper
        ]
        # A custom spectrum's function may use variables that are not among its parameters.
        densities = [spectrum.density([1.0], [1.0]) for spectrum in set(self._spectra)]
        free = self.model.free_RVs
        behind = set(ancestors(in_model(self.model, [*values, *densities]), blockers=free))
        return [rv for rv in free if rv in behind]

    @cached_property
    def parameter_shapes(self) -> dict[str, tuple[int, ...]]:
        shapes = {rv.name: rv.type.shape for rv in self._parameter_variables}
        if any(None in shape for shape in shapes.values()):
            free = self.model.free_RVs
            starts = initial_values(self.model, free, self._transforms, transformed=False)
            shapes = {
                rv.name: v.shape for rv, v in zip(free, starts, strict=True) if rv.name in shapes
            }
        return shapes

    def spectral_function(self, index: int, outputs: Callable[[Spectrum], Tensor]) -> Function:
        shapes = list(self.parameter_shapes.values())
        vector = pt.tensor("parameters", shape=(sum(map(math.prod, shapes)),))
        tensors = in_model(self.model, [outputs(self._spectra[index])])
        tensors = clone_replace(tensors, pieces_of(vector, self._parameter_variables, shapes))
        return Function(vector, *lowered(tensors))

    def _log_density_of(self, layout: PointLayout, variables: Sequence[Tensor]) -> Tensor:
        """What these variables and potentials add, as a tensor of the layout's point."""
        terms = layout.log_terms(variables)
        sums = layout.values_at_point(list(terms.values()))
        return _total(
            [
                complete_covariates(layout, variable, term)
                for variable, term in zip(terms, sums, strict=True)
            ]
        )

    @property
    def _other_evidence(self) -> list[Tensor]:
        terms = [*self.model.observed_RVs, *self.model.potentials]
        return [term for term in terms if term not in self._field_variables]

    @cached_property
    def graph(self) -> ModelGraph:
        layout = self._layout
        log_rest = self._log_density_of(layout, [*layout.variables, *self._other_evidence])
        parameters = [plain(rv).ravel() for rv in self._parameter_variables]
        reported = {"point": layout.point}
        (reported["parameters"],) = layout.at_point([pt.concatenate([pt.zeros(0), *parameters])])
        shapes = {"point": (layout.size,)}
        shapes["parameters"] = (sum(map(math.prod, self.parameter_shapes.values())),)
        prior = None
        groups: Sequence[EffectGroup] = []
        if (regression := self._integrated) is not None:
            (reported["scales"],) = layout.values_at_point([regression.scales])
            shapes["scales"] = (self.width,)
            prior = CoefficientPrior(regression.scales**2, [], [])
            groups = regression.groups
        return ModelGraph(
            layout=layout,
            spectra=self._spectra,
            free_spectra=[self._free_spectrum(field.spectrum) for field in self.observed_fields],
            log_rest=as_pymc_compiles([log_rest])[0],
            reported=reported,
            reported_shapes=shapes,
            prior=prior,
            groups=groups,
        )

    def _free_spectrum(self, spectrum: Spectrum) -> FreeSpectrum:
        variables = {}
        for name, parameter in spectrum.parameters.items():
            if isinstance(parameter.value, pt.TensorVariable):
                (value,) = in_model(self.model, [parameter.value])
                if value in self._layout.variables:
                    variables[name] = value
        return FreeSpectrum([spectrum], variables)

    @cached_property
    def posterior_shape(self) -> PosteriorShape:
        """Short variables lead: those of the spectra, then other bounded ones, then the rest."""
        layout = self._layout
        everything = np.arange(layout.size)
        spectral = np.concatenate([np.zeros(0, int), *self._places_by_grid])
        short = layout.places(lambda rv: len(layout.places_of(rv)) <= _LONGEST_LEADER)
        unbounded = layout.places(
            lambda rv: isinstance(self._transforms[rv], Standardise | type(None))
        )
        blocks = [everything]
        if self.separate_spectra:
            blocks = [*self._places_by_grid, np.setdiff1d(everything, spectral)]
        return PosteriorShape(
            blocks=[block for block in blocks if len(block)],
            leading=short[np.lexsort((np.isin(short, unbounded), ~np.isin(short, spectral)))],
            effects=np.setdiff1d(everything, np.r_[short, spectral]),
            correlated=self._correlated_few(),
        )

    def _correlated_few(self) -> Cells:
        """The places of each latent field's mean, and then of the shortest variables that fit.

        A field's mean is among them because it trades against an intercept.
        """
        places = {rv.name: self._layout.places_of(rv) for rv in self._layout.variables}
        few = [np.zeros(0, int), *(places.pop(latent.white)[:1] for latent in self._latent)]
        for coordinates in sorted(places.values(), key=len):
            if sum(map(len, [*few, coordinates])) <= LARGEST_BLOCK:
                few.append(coordinates)
        return np.concatenate(few)

    @property
    def deviations(self) -> Tensor:
        return self._linear.deviations

    def own_log_likelihood(self) -> Tensor:
        fields = self._log_density_of(self._whole, self._field_variables)
        return as_pymc_compiles([fields], stabilise=False)[0]

    def rough_scales(self) -> tuple[float, CoefficientPrior]:
        layout = self._layout
        scales = Function(layout.point, self.graph.reported["scales"])(layout.start())
        variance = least_field_variance(layout, self.observed_fields)
        return variance, self.coefficient_prior({"scales": scales})

    def explain_start(self) -> None:
        raise CannotHelpError(
            "its density or its gradient is not finite at the starting point, as when a covariate "
            "has NaN or infinite values, or a constraint calls for initvals="
        )

    @property
    def non_normal_terms(self) -> dict[str, str]:
        return {}

    def least_squares_values(self) -> dict[str, Array]:
        return {}

    @property
    def drawn_shapes(self) -> dict[str, tuple[int, ...]]:
        return {"deviations": (self.width,)} if self.collapsed else {}

    def drawn(
        self, deviations: Array, prior: CoefficientPrior, rng: np.random.Generator
    ) -> list[Array]:
        return [deviations]

    def parameters(self, values: Values) -> Array:
        return values["parameters"]

    def coefficient_prior(self, values: Values) -> CoefficientPrior:
        return CoefficientPrior(values["scales"] ** 2, [], [])

    def deviations_in(self, values: Values) -> Array:
        if self.collapsed:
            return values["deviations"]
        return self._deviations_at(values["point"])

    @cached_property
    def _deviations_at(self) -> Function:
        return Function(self._layout.point, *self._layout.at_point([self.deviations]))

    def _whole_points(self, values: Values) -> Array:
        """(chain, draw, coordinate), with the integrated variables back in their places."""
        if self._integrated is None:
            return values["point"]
        integrated = self._whole.places(self._integrated.variables.__contains__)
        points = np.empty((*values["point"].shape[:2], self._whole.size))
        points[..., integrated] = self._integrated.standardised(
            values["deviations"], values["scales"]
        )
        points[..., np.setdiff1d(np.arange(self._whole.size), integrated)] = values["point"]
        return points

    def as_datatree(self, values: Values, chains: Chains, rng: np.random.Generator) -> xr.DataTree:
        """Laid out as by `pm.sample`. A deterministic that has noise takes it from `rng`."""
        model = self.model
        whole = self._whole
        variables = [*model.free_RVs, *model.deterministics]
        # PyMC does not standardise these variables, so its own density lacks their Jacobian.
        jacobian = _total(
            [pt.log(prior_scale_of(rv)) + pt.zeros_like(rv) for rv in self._standardised]
        )
        *tensors, jacobian = whole.at_point([*variables, jacobian])
        log_prior = self._log_density_of(whole, model.free_RVs) - jacobian
        evidence = self._log_density_of(whole, self._other_evidence)
        function = Function(whole.point, as_pymc_compiles([*tensors, log_prior, evidence]), rng)
        *draws, log_priors, evidences = _at_every_draw(function, self._whole_points(values))
        joint = evidences + values[JOINT_LOG_LIKELIHOOD]
        statistics = chains.statistics | {JOINT_LOG_LIKELIHOOD: joint}
        if not np.isnan(joint).all():  # the torus sampler has no likelihood of the data alone
            statistics["lp"] = log_priors + joint
        posterior = {variable.name: v for variable, v in zip(variables, draws, strict=True)}
        idata = _labelled(model, posterior, statistics)
        integrated = self._integrated.variables if self._integrated else ()
        record_how(idata, {"integrated_out": ", ".join(variable.name for variable in integrated)})
        return idata

    @property
    def log_scale(self) -> float:
        return self._linear.log_scale

    def annotate(self, idata: xr.DataTree) -> None:
        record_auxiliary(idata, roles_in(self.model))
        terms = [*self.model.observed_RVs, *self.model.potentials]
        record_evidence(idata, [term.name for term in terms])


def complete_covariates(layout: PointLayout, variable: Tensor, term: Tensor) -> Tensor:
    """Replace the NaN covariates in `term`, which would spoil its gradient.

    `term` is a tensor of the point, and is part of this variable's density.
    """
    responses = []
    if variable in gaussian_fields(layout.model):
        responses = list(graph_inputs([layout.model.rvs_to_values[variable]]))
    return without_missing_covariates(variable.name, term, layout.point, layout.start(), responses)


def _at_every_draw(function: Function, points: Array) -> list[Array]:
    """Each output (chain, draw, ...), for points (chain, draw, coordinate)."""
    flat_points = np.concatenate(points)
    stage = function.stage
    rows = list(map(function, flat_points))
    if function.stage is not stage:  # the tape proved wrong on the way
        rows = list(map(function, flat_points))
    columns = zip(*rows, strict=True)
    return [np.reshape(column, (*points.shape[:2], *column[0].shape)) for column in columns]


def _labelled(
    model: pm.Model, posterior: Mapping[str, Array], statistics: Mapping[str, Array]
) -> xr.DataTree:
    from arviz_base import dict_to_dataset

    coords, dims = coords_and_dims_for_inferencedata(model)
    groups = {
        "posterior": dict_to_dataset(posterior, coords=coords, dims=dims, check_conventions=False),
        "sample_stats": dict_to_dataset(statistics, check_conventions=False),
    }
    data = {"observed_data": find_observations(model), "constant_data": find_constants(model)}
    for name, values in data.items():
        if values:
            groups[name] = dict_to_dataset(values, coords=coords, dims=dims, sample_dims=[])
    return xr.DataTree.from_dict(groups)
