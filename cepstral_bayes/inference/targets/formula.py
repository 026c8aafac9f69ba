"""The target of a `FieldModel`, whose regression is known without reading any graph."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from ...arrays import Array, Cells
from ...errors import InputError
from ...ops.base import Tensor, as_float
from ...ops.tape.function import Function
from ...problem.problem import Problem
from ...regression.priors import CoefficientPrior
from ...sampling.chains import Chains
from ...solvers.scatter import WindowStatistics, statistics_in_memory
from ...spectra import Spectrum
from ...spectra.roles import Role
from ..coefficients import SummedGram
from ..layout import PointLayout, flattened
from ..results import record_evidence, stamp
from .formula_graph import PriorGraph, add_beta, add_latent_response, build_priors, latent_tori
from .observed_fields import ObservedField
from .target import (
    JOINT_LOG_LIKELIHOOD,
    EffectGroup,
    FreeSpectrum,
    GridOnTorus,
    ModelGraph,
    ObservedGrid,
    PosteriorShape,
    Values,
)


class FormulaTarget:
    """A `Target`. Each site is a grid, and a draw's values are the posterior's variables."""

    observed_fields: Sequence[ObservedField] = ()
    log_scale = 0.0

    def __init__(self, problem: Problem, solver: str = "auto") -> None:
        self.problem = problem
        self.solver = solver
        self.padding = problem.padding
        self.grids: Sequence[ObservedGrid] = [
            ObservedGrid(problem.observed_name(site), site.response, site.weights)
            for site in problem.sites
        ]
        self.count = problem.count
        self.width = problem.design.width
        self.collapsed = problem.collapsed
        self.weighted = problem.weighted
        self.separate_spectra = problem.per_site
        self.is_streamed = problem.raster is not None
        self.latent_tori: Sequence[GridOnTorus] = []
        if not problem.family.gaussian:
            self.latent_tori = latent_tori(problem)

    @property
    def is_linear(self) -> bool:
        return self.problem.family.gaussian

    @property
    def parameter_shapes(self) -> dict[str, tuple[int, ...]]:
        return self.problem.free_shapes

    def window_statistics(self) -> list[WindowStatistics]:
        raster = self.problem.raster
        if raster is not None:
            return [raster.centred(self.problem.regression)]
        return [statistics_in_memory(self.fields(index)) for index in range(len(self.grids))]

    def fields(self, index: int) -> Array:
        return self.problem.regression.fields(self.problem.sites[index])

    def exact_gram(self) -> SummedGram:
        regression = self.problem.regression
        fields = (regression.fields(site, coordinates=False) for site in self.problem.sites)
        is_related = any(group.kinship for group in regression.groups)
        solver = self.solver if self.solver in ("dense", "levinson") else "auto"
        return SummedGram(
            self.grids, fields, solver, regression.to_coordinates if is_related else None
        )

    def spectrum(self, index: int) -> Spectrum:
        return self.problem.spectrum

    def spectral_function(self, index: int, outputs: Callable[[Spectrum], Tensor]) -> Function:
        return self.problem.spectral_function(index, outputs)

    @cached_property
    def _priors(self) -> PriorGraph:
        return build_priors(self.problem, reusable=True)

    @cached_property
    def graph(self) -> ModelGraph:
        problem = self.problem
        priors = self._priors
        model = priors.model
        of_priors = set(model.deterministics)
        if problem.family.gaussian:
            add_beta(problem, priors)
        else:
            add_latent_response(problem, priors)
        of_family = [v for v in model.deterministics if v not in of_priors and v.name != "beta"]
        integrated = priors.linear if self.collapsed else []
        sampled = [variable for variable in model.free_RVs if variable not in integrated]
        layout = PointLayout(model, sampled, model.rvs_to_transforms)

        names = [variable.name for variable in (*sampled, *priors.derived, *of_family)]
        if not self.collapsed:
            names += self._coefficient_shapes
        shapes = {
            name: self._coefficient_shapes.get(name, model[name].type.shape) for name in names
        }
        log_prior = sum(layout.log_terms(sampled).values(), as_float(0.0))
        reported = layout.of_values([model[name] for name in shapes])
        log_prior, *reported = layout.values_at_point([log_prior, *reported])
        return ModelGraph(
            layout=layout,
            spectra=priors.spectra,
            free_spectra=[self._free_spectrum()],
            log_rest=log_prior,
            reported=dict(zip(shapes, reported, strict=True)),
            reported_shapes=shapes,
            prior=priors.prior if self.collapsed else None,
            groups=self._effect_groups(),
        )

    @cached_property
    def _coefficient_shapes(self) -> dict[str, tuple[int, ...]]:
        shapes = {variable.name: variable.type.shape for variable in self._priors.linear}
        return shapes | {"beta": (len(self.problem.regression.terms),)}

    def _free_spectrum(self) -> FreeSpectrum:
        priors = self._priors
        copies = priors.spectra if self.separate_spectra else priors.spectra[:1]
        return FreeSpectrum(copies, {name: priors.model[name] for name in self.parameter_shapes})

    def _effect_groups(self) -> list[EffectGroup]:
        regression = self.problem.regression
        return [
            EffectGroup(places.ravel(), self._priors.model[group.sd_name])
            for group, places in zip(regression.groups, regression.places, strict=True)
            if not group.sites and regression.group_parameters[group.sd_name].free
        ]

    @cached_property
    def posterior_shape(self) -> PosteriorShape:
        problem = self.problem
        regression = problem.regression
        layout = self.graph.layout
        level_dims = {dim for group in regression.groups for dim in group.coords}
        # Vectors of coefficients bend no posterior.
        vectors = {
            *(variable.name for variable in self._priors.linear if variable.ndim),
            *(name for name, p in problem.spectrum.parameters.items() if p.dim == "lag"),
            *(name for name, p in regression.group_parameters.items() if p.dim in level_dims),
        }

        def is_short(variable: Tensor) -> bool:
            is_noise = problem.roles.get(variable.name) is Role.NOISE
            return not is_noise and variable.name not in problem.design.effects

        return PosteriorShape(
            blocks=self._blocks(),
            leading=layout.places(lambda variable: variable.name not in vectors),
            effects=np.zeros(0, int),
            correlated=layout.places(is_short),
        )

    def _blocks(self) -> list[Cells]:
        layout = self.graph.layout
        blocks = []
        if self.separate_spectra:
            parameters = self.problem.spectrum.parameters
            variables = [layout.model[name] for name in parameters if parameters[name].free]
            by_variable = [layout.places_of(v).reshape(len(self.grids), -1) for v in variables]
            blocks = list(np.hstack([np.zeros((len(self.grids), 0), int), *by_variable]))
        rest = np.setdiff1d(np.arange(layout.size), blocks)
        return [*blocks, rest] if len(rest) else blocks

    @property
    def deviations(self) -> Tensor:
        return self._priors.deviations

    def own_log_likelihood(self) -> Tensor:
        """Only the latent families put their responses in the graph."""
        layout = self.graph.layout
        terms = layout.log_terms(layout.model.observed_RVs)
        (total,) = layout.values_at_point([pt.add(as_float(0.0), *terms.values())])
        return total

    def rough_scales(self) -> tuple[float, CoefficientPrior]:
        regression = self.problem.regression
        variance = self.problem.scales.residual_variance
        covariances = [variance * np.eye(len(places)) for places in regression.places]
        effects = np.full(sum(places.size for places in regression.places), variance)
        variances = np.r_[regression.sds**2, effects]
        return variance, CoefficientPrior(variances, covariances, regression.places)

    def explain_start(self) -> None:
        """Name a prior whose centre its parameter cannot take."""
        named = {**self.problem.spectrum.parameters, **self.problem.regression.group_parameters}
        layout = self.graph.layout
        for variable, centre in zip(layout.variables, layout.untransformed_start, strict=True):
            domain = named[variable.name].domain if variable.name in named else None
            not_positive = domain == "positive" and np.any(centre <= 0)
            not_a_correlation = domain == "correlation" and np.any(np.abs(centre) >= 1)
            if not_positive or not_a_correlation:
                raise InputError(
                    f"The prior of {variable.name} is centred on or outside the edge of that "
                    "parameter's range, so sampling cannot start. Give one that keeps within it, "
                    "such as a TruncatedNormal, or a HalfNormal for an sd."
                )

    @property
    def non_normal_terms(self) -> dict[str, str]:
        regression = self.problem.regression
        return {regression.variable_name(i): regression.terms[i] for i in regression.others}

    def least_squares_values(self) -> dict[str, Array]:
        regression = self.problem.regression
        count = len(regression.terms)
        columns = np.hstack(
            [self.fields(i)[: 1 + count, grid.observed] for i, grid in enumerate(self.grids)]
        )
        deviations, *_ = np.linalg.lstsq(columns[1:].T, columns[0])
        return regression.free_values(regression.means + deviations)

    @property
    def drawn_shapes(self) -> dict[str, tuple[int, ...]]:
        return self._coefficient_shapes if self.collapsed else {}

    def drawn(
        self, deviations: Array, prior: CoefficientPrior, rng: np.random.Generator
    ) -> list[Array]:
        """The centred fixed coefficients, each group's effects, and `beta`, from the `deviations`.

        The deviations (width,) are measured from the prior means. Any part of a group's effects
        that no datum touches is drawn here from its prior.
        """
        regression = self.problem.regression
        centred = regression.means + deviations[: len(regression.terms)]
        effects = []
        for group, places, covariance in zip(
            regression.groups, prior.places, prior.covariances, strict=True
        ):
            effects += group.completed(deviations[places.ravel()], covariance, rng)
        return [centred, *effects, regression.uncentre(centred)]

    def parameters(self, values: Values) -> Array:
        return flattened([values[name] for name in self.parameter_shapes])

    def coefficient_prior(self, values: Values) -> CoefficientPrior:
        return self.problem.regression.prior(values)

    def deviations_in(self, values: Values) -> Array:
        regression = self.problem.regression
        fixed = regression.centre(values["beta"]) - regression.means
        groups = [group.coordinates_of(values[group.term.effect]) for group in regression.groups]
        return np.concatenate([fixed, *groups])

    def as_datatree(self, values: Values, chains: Chains, rng: np.random.Generator) -> xr.DataTree:
        model = self.graph.layout.model
        count, length, _ = chains.records.shape
        sample = {"chain": np.arange(count), "draw": np.arange(length)}
        coords: dict[str, np.ndarray] = dict(sample)
        variables = {}
        for name, draws in values.items():
            if name == JOINT_LOG_LIKELIHOOD:
                continue
            unnamed = [f"{name}_dim_{i}" for i in range(draws.ndim - 2)]
            dims = model.named_vars_to_dims.get(name) or unnamed
            variables[name] = ((*sample, *dims), np.ascontiguousarray(draws))
            for dim in dims:
                if dim in model.coords:
                    coords[dim] = np.array(model.coords[dim], dtype=object)
        statistics = chains.statistics | {JOINT_LOG_LIKELIHOOD: values[JOINT_LOG_LIKELIHOOD]}
        by_draw = {name: (tuple(sample), column) for name, column in statistics.items()}
        return xr.DataTree.from_dict(
            {
                "posterior": xr.Dataset(variables, coords),
                "sample_stats": xr.Dataset(by_draw, sample),
            }
        )

    def annotate(self, idata: xr.DataTree) -> None:
        stamp(self.problem, idata, {})
        record_evidence(idata, [])
