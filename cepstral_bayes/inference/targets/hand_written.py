"""A user's PyMC model as a density of one vector, and its draws as a DataTree."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph import clone_replace
from pytensor.graph.traversal import ancestors, graph_inputs

from ...distributions.gaussian import FieldParameters, GaussianFieldRV, in_model
from ...ops.base import Tensor, as_float
from ...ops.function import Differentiated, Function, split
from ...ops.user_graphs import as_pymc_compiles, like, lowered, plain
from ...sampling.chains import Chains
from ...sampling.density import Density
from ...sampling.mode import Mode, averaged_over
from ...sampling.pilots import Pilots
from ...sampling.variance_share import VarianceShare
from ...solvers.algebra import Array, Cells
from ...spectra import Cepstral, Nugget, Spectrum
from ...spectra.integrals import values_of
from ...spectra.priors import LOCATION_SCALE, Standardise, prior_scale_of
from ..density import JOINT_LOG_LIKELIHOOD
from ..evaluation import PosteriorEvaluation
from .missing_covariates import without_missing_covariates

_LONGEST_LEADER = 2  # a longer variable is taken for coefficients, which bend no posterior
_FEW_EFFECTS = 8  # these hardly move a mode
_PILOTS_BEFORE_JUDGING = 3
_LEAST_EFFICIENCY = 0.015  # an ESS of some 8, in a pilot's 500 draws


class CannotHelpError(Exception):
    """Says why a model is left to `pm.sample`."""


class _WaryPilots(Pilots):
    """Coordinates that are fitted to chains which hardly moved are worse than none."""

    _best = 0.0

    def run(self, function: Any, *settings: Any) -> Array:
        points = super().run(function, *settings)
        self._best = max(self._best, self.efficiency)  # any one run may stick by chance
        if self._runs >= _PILOTS_BEFORE_JUDGING and self._best < _LEAST_EFFICIENCY:
            raise CannotHelpError(
                "short trial runs hardly moved, as under a flat prior in extreme units, or in the "
                "funnel of effects that have a cell or two each, which a FieldModel integrates out"
            )
        return points


def _is_location_scale(rv: Tensor) -> bool:
    return any(isinstance(rv.owner.op, getattr(pm, name).rv_type) for name in LOCATION_SCALE)


def _total(terms: Sequence[Tensor]) -> Tensor:
    return sum((plain(term).sum() for term in terms), as_float(0.0))


def _first_value(spectrum: Spectrum, kind: type, local_name: str) -> Any:
    parameters = spectrum._named_like(kind, local_name).values()
    return next((owned.parameter.value for owned in parameters), None)


class OwnTarget:
    """The point holds every free variable, unconstrained.

    A Normal or like variable is in its prior's units. That makes the point's scale independent of
    the data's, and gives a hierarchical model a mode.
    """

    def __init__(self, model: pm.Model) -> None:
        self.model, self._transforms = model, dict(model.rvs_to_transforms)
        self._standardised = [
            rv for rv in model.free_RVs if self._transforms[rv] is None and _is_location_scale(rv)
        ]
        self._transforms |= dict.fromkeys(self._standardised, Standardise())
        starts = make_initial_point_expression(
            free_rvs=model.free_RVs,
            rvs_to_transforms=self._transforms,
            initval_strategies=model.rvs_to_initial_values,
            return_transformed=True,
        )
        self._starts = values_of(lowered(starts))
        shapes = [start.shape for start in self._starts]
        self.size = sum(map(math.prod, shapes))
        self.point = pt.tensor("point", shape=(self.size,))
        self._places = dict(zip(model.free_RVs, split(np.arange(self.size), shapes), strict=True))
        self._pieces = {}
        for rv, piece, shape in zip(model.free_RVs, split(self.point, shapes), shapes, strict=True):
            value = model.rvs_to_values[rv]
            self._pieces[value] = like(value, pt.specify_shape(piece, shape))
        self.blocks = [np.arange(self.size)]
        self.fields = [rv for rv in model.observed_RVs if isinstance(rv.owner.op, GaussianFieldRV)]

    def start(self) -> Array:
        return np.concatenate([np.ravel(start) for start in self._starts]).astype(float)

    def _of_values(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        return replace_rvs_by_values(
            tensors, rvs_to_values=self.model.rvs_to_values, rvs_to_transforms=self._transforms
        )

    def _of_point(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        return lowered(clone_replace(list(tensors), self._pieces))

    def at_point(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Tensors of the model's variables, as tensors of `point`."""
        return self._of_point(self._of_values(tensors))

    def log_density_of(self, variables: Sequence[Tensor]) -> Tensor:
        """What these variables and potentials add, with the Jacobians of their transforms."""
        model = self.model
        potentials = [v for v in variables if v in model.potentials]
        random = [v for v in variables if v not in model.potentials]
        terms = self._of_values(potentials)
        if random:
            terms += transformed_conditional_logp(
                random, rvs_to_values=model.rvs_to_values, rvs_to_transforms=self._transforms
            )
        sums = self._of_point([plain(term).sum() for term in terms])
        owners = [*potentials, *random]
        return _total(list(map(self.without_missing_covariates, owners, sums)))

    def without_missing_covariates(self, variable: Tensor, term: Tensor) -> Tensor:
        """A tensor of `point` that is part of this variable's density, fit to be differentiated."""
        responses = []
        if variable in self.fields:
            responses = list(graph_inputs([self.model.rvs_to_values[variable]]))
        return without_missing_covariates(variable.name, term, self.point, self.start(), responses)

    @cached_property
    def _log_prior(self) -> Tensor:
        return self.log_density_of(self.model.free_RVs)

    @cached_property
    def _other_evidence(self) -> Tensor:
        terms = [*self.model.observed_RVs, *self.model.potentials]
        return self.log_density_of([term for term in terms if term not in self.fields])

    @cached_property
    def log_rest(self) -> Tensor:
        """The whole density, but for the observed Gaussian fields."""
        return as_pymc_compiles([self._log_prior + self._other_evidence])[0]

    def exact_density(self, kind: type[Differentiated] = Differentiated) -> Differentiated:
        """Its log-likelihood is the Gaussian fields' alone."""
        (fields,) = as_pymc_compiles([self.log_density_of(self.fields)], stabilise=False)
        return kind(self.point, self.log_rest + fields, PosteriorEvaluation, log_likelihood=fields)

    def places(self, chosen: Callable[[Tensor], bool]) -> Cells:
        """Where the chosen variables lie in a point."""
        parts = [np.ravel(places) for rv, places in self._places.items() if chosen(rv)]
        return np.concatenate([np.zeros(0, int), *parts])

    def places_behind(self, tensors: Sequence[Tensor]) -> Cells:
        """The coordinates that these tensors of the model's variables depend on."""
        used = set(ancestors(self._of_values(tensors)))
        return self.places(lambda rv: self.model.rvs_to_values[rv] in used)

    @cached_property
    def spectral(self) -> Cells:
        """The coordinates that the Gaussian fields' covariances depend on."""
        return self.places_behind([FieldParameters.of(field).acf for field in self.fields])

    def for_search(self, function: Density, point: Array) -> Density:
        """What to maximise near a point, to find the middle of the posterior."""
        long = self.places(lambda rv: np.size(self._places[rv]) > _LONGEST_LEADER)
        effects = np.setdiff1d(long, self.spectral)
        return averaged_over(function, point, effects) if len(effects) > _FEW_EFFECTS else function

    def pilots(self, function: Any, mode: Mode, *settings: Any) -> Pilots:
        """Short variables lead: those of the spectra, then other bounded ones, then the rest."""
        short = self.places(lambda rv: np.size(self._places[rv]) <= _LONGEST_LEADER)
        unbounded = self.places(
            lambda rv: self._transforms[rv] is None or isinstance(self._transforms[rv], Standardise)
        )
        leading = short[np.lexsort((np.isin(short, unbounded), ~np.isin(short, self.spectral)))]
        share = self._variance_share(mode.point)
        searched: Any = self.for_search(function, mode.point)
        return _WaryPilots(searched, mode, self.blocks, leading, share, *settings)

    def _variance_share(self, point: Array) -> VarianceShare | None:
        """For each field whose first scale and first nugget are free variables of its own."""
        places, log_variances = list[list[int]](), []
        for field in self.fields:
            spectrum = field.owner.op.spectrum
            pair = [
                _first_value(spectrum, Cepstral, "theta"),
                _first_value(spectrum, Nugget, "sigma"),
            ]
            if not all(isinstance(value, pt.TensorVariable) for value in pair):
                continue
            theta, sigma = in_model(self.model, pair)
            if not (theta in self._places and sigma in self._places):
                continue
            coordinates = [int(np.ravel(self._places[rv])[0]) for rv in (theta, sigma)]
            if not np.isin(coordinates, places).any():
                places.append(coordinates)
                log_variances.append(pt.stack([theta.ravel()[0], 2 * pt.log(sigma.ravel()[0])]))
        if not places:
            return None
        function = Function(self.point, *self.at_point([pt.stack(log_variances, axis=1)]))
        share = VarianceShare.tangent_at(point, np.transpose(places), function)
        return share if np.isfinite(share.offsets).all() and share.slopes.all() else None

    def as_datatree(
        self, chains: Chains, fields_log_likelihood: Array, rng: np.random.Generator
    ) -> xr.DataTree:
        """Laid out as by `pm.sample`. A deterministic that has noise takes it from `rng`."""
        model, (count, length, _) = self.model, chains.points.shape
        variables = [*model.free_RVs, *model.deterministics]
        jacobian = _total(
            [pt.log(prior_scale_of(rv)) + pt.zeros_like(rv) for rv in self._standardised]
        )
        outputs = [*self.at_point([*variables, jacobian]), self._other_evidence]
        function = Function(self.point, as_pymc_compiles(outputs), rng)
        points = np.concatenate(chains.points)
        stage, rows = function.stage, list(map(function, points))
        if function.stage is not stage:  # the tape proved wrong on the way
            rows = list(map(function, points))
        columns = zip(*rows, strict=True)
        *values, jacobians, evidence = (
            np.reshape(c, (count, length, *c[0].shape)) for c in columns
        )
        statistics = chains.statistics | {
            JOINT_LOG_LIKELIHOOD: evidence + fields_log_likelihood,
            "lp": chains.statistics["lp"] - jacobians,  # as on PyMC's own scale
        }
        posterior = {variable.name: v for variable, v in zip(variables, values, strict=True)}
        return _labelled(model, posterior, statistics)


def _labelled(model: pm.Model, posterior: Any, statistics: Any) -> xr.DataTree:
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
