"""The density that the samplers explore, and how a point of it becomes a posterior draw.

In a Gaussian model with Normal priors on its coefficients, the coefficients are integrated out:
the sampler sees only the covariance parameters, and each draw's coefficients come exactly from
their conditional. That leaves the posterior as it is, and removes its funnels.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pytensor.graph import clone_replace

from ..errors import InputError
from ..ops.base import Tensor
from ..ops.compiled import CompiledDensity
from ..ops.function import Differentiated, Function, split
from ..problem.problem import Problem
from ..regression.priors import CoefficientPrior
from ..sampling.mode import Mode
from ..sampling.pilots import Pilots
from ..sampling.variance_share import VarianceShare
from ..solvers.algebra import LOG_2PI, Array
from ..spectra import Cepstral, Nugget
from ..spectra.integrals import value_of
from ..spectra.priors import swappable
from .coefficients import Coefficients, evidence
from .evaluation import PosteriorEvaluation
from .likelihoods import Likelihood, total_terms
from .product_cepstrum import AffineMap, needs_anchor, product_coordinates
from .targets.formula_graph import Priors, add_beta, build_priors, gram_log_likelihood

JOINT_LOG_LIKELIHOOD = "joint_log_likelihood"
# Builds the log-likelihood and any other fields of a `PosteriorEvaluation`, by name.
LogLikelihood = Callable[[Priors], dict[str, Tensor]]


def gaussian_log_likelihood(
    problem: Problem, likelihoods: Sequence[Likelihood], priors: Priors
) -> dict[str, Tensor]:
    log_det, gram = total_terms(likelihoods, priors.spectra)
    if not problem.collapsed:
        return {"log_likelihood": gram_log_likelihood(problem.count, priors, log_det, gram)}
    constant = swappable(problem.count * LOG_2PI, "normalising_constant")
    integrated = -0.5 * (log_det + evidence(gram, priors.prior) + constant)
    return {"log_likelihood": integrated, "log_det": log_det, "gram": gram}


class Target:
    """Calling `function` at a point gives a `PosteriorEvaluation`, and `record` makes that a draw.

    With `whole_product`, a large grid is sampled in `product_coordinates`, near any `anchor`.
    """

    def __init__(
        self,
        problem: Problem,
        likelihoods: Sequence[Likelihood] | LogLikelihood,
        anchor: dict[str, Array] | None = None,
        whole_product: bool = True,
        compiled: bool = False,
    ) -> None:
        self.problem, self.collapsed = problem, problem.collapsed
        self._likelihoods, self._compiled = likelihoods, compiled
        priors = build_priors(problem, reusable=True)
        self.model: pm.Model = priors.model
        of_priors = set(self.model.deterministics)
        if callable(likelihoods):
            details = likelihoods(priors)
        else:
            details = gaussian_log_likelihood(problem, likelihoods, priors)
        of_family = [
            v for v in self.model.deterministics if v not in of_priors and v.name != "beta"
        ]
        if "beta" not in self.model.named_vars:
            add_beta(problem, priors)
        self._maps: dict[Tensor, AffineMap] = {}
        if whole_product:
            self._maps = product_coordinates(problem, self.model, priors.spectra, anchor)
        self._lay_out(priors, of_family)
        self.function = self._density(details)

    def _lay_out(self, priors: Priors, of_family: list[Tensor]) -> None:
        """Settle which variables a point holds, and which a draw does."""
        integrated = priors.linear if self.collapsed else []
        self.sampled = [rv for rv in self.model.free_RVs if rv not in integrated]
        self.size = sum(int(np.prod(rv.type.shape)) for rv in self.sampled)
        self._linear_vectors = [variable.name for variable in priors.linear if variable.ndim]
        linear = [*(variable.name for variable in priors.linear), "beta"]
        reported = [variable.name for variable in (*self.sampled, *priors.derived, *of_family)]
        if not self.collapsed:
            reported += linear
        self._reported = list(dict.fromkeys(reported))
        self.shapes = {name: self.model[name].type.shape for name in (*reported, *linear)}
        self.shapes["beta"] = (len(self.problem.regression.terms),)

    def _density(self, details: dict[str, Tensor]) -> Differentiated:
        model, point = self.model, pt.tensor("point", shape=(self.size,))
        log_prior = model.logp(vars=self.sampled) if self.sampled else 0.0
        reported = pt.concatenate([pt.zeros(0), *(model[name].ravel() for name in self._reported)])
        details = {"log_likelihood": details["log_likelihood"], "reported": reported} | details
        likelihood, *others = model.replace_rvs_by_values(list(details.values()))
        pieces = self._pieces(point)
        mapped = {}
        for rv, (gain, shift) in self._maps.items():
            transform, inputs = model.rvs_to_transforms[rv], rv.owner.inputs
            value = transform.forward(gain * pieces[rv] - shift, *inputs)
            stretch = (transform.log_jac_det(pt.zeros(rv.type.shape), *inputs) - pt.log(gain)).sum()
            value, stretch = model.replace_rvs_by_values([value, stretch])
            mapped[model.rvs_to_values[rv]] = pt.specify_shape(value, rv.type.shape)
            log_prior = log_prior - stretch
        unmapped = {
            model.rvs_to_values[rv]: piece for rv, piece in pieces.items() if rv not in self._maps
        }
        graph = clone_replace([log_prior + likelihood, likelihood, *others], mapped)
        log_density, *tensors = clone_replace(graph, unmapped)
        kind = CompiledDensity if self._compiled else Differentiated
        details = dict(zip(details, tensors, strict=True))
        return kind(point, log_density, PosteriorEvaluation, **details)

    def _pieces(self, vector: Tensor) -> dict[Tensor, Tensor]:
        pieces = split(vector, [rv.type.shape for rv in self.sampled])
        return {
            rv: pt.specify_shape(piece, rv.type.shape)
            for rv, piece in zip(self.sampled, pieces, strict=True)
        }

    def _support_points(self, transformed: bool) -> Array:
        model = self.model
        values = make_initial_point_expression(
            free_rvs=self.sampled,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies=model.rvs_to_initial_values,
            return_transformed=transformed,
        )
        return value_of(pt.concatenate([pt.zeros(0), *(value.ravel() for value in values)]))

    def start(self) -> Array:
        """The priors' support points, on the sampler's scale."""
        if self._maps:
            return self._inverse(self._support_points(transformed=False))
        return self._support_points(transformed=True)

    def require_start_in_range(self) -> None:
        """Name a prior whose centre its parameter cannot take."""
        named = {**self.problem.spectrum.parameters, **self.problem.regression.group_parameters}
        shapes = [rv.type.shape for rv in self.sampled]
        centres = split(self._support_points(transformed=False), shapes)
        for rv, centre in zip(self.sampled, centres, strict=True):
            domain = named[rv.name].domain if rv.name in named else None
            if (domain == "positive" and np.any(centre <= 0)) or (
                domain == "correlation" and np.any(np.abs(centre) >= 1)
            ):
                raise InputError(
                    f"The prior of {rv.name} is centred on or outside the edge of that parameter's "
                    "range, so sampling cannot start. Give one that keeps within it, such as a "
                    "TruncatedNormal, or a HalfNormal for an sd."
                )

    def anchored(self, function: Differentiated, mode: Mode) -> "Target":
        """The target in coordinates that know where its mode is, if those are better."""
        if not needs_anchor(self.problem):
            return self
        anchor = self.parameters_at(function(mode.point))
        return Target(self.problem, self._likelihoods, anchor=anchor, compiled=self._compiled)

    def places(self, chosen: Callable[[Tensor], bool]) -> np.ndarray:
        """Where the chosen variables lie in a point."""
        sizes = [int(np.prod(rv.type.shape)) for rv in self.sampled]
        return np.flatnonzero(np.repeat(list(map(chosen, self.sampled)), sizes))

    def places_of(self, name: str) -> np.ndarray:
        return self.places(lambda rv: rv.name == name)

    @cached_property
    def blocks(self) -> list[np.ndarray]:
        """Nearly independent parts of a point: each site's own spectrum, then all else."""
        blocks, rest = [], np.arange(self.size)
        if self.problem.per_site:
            sites = len(self.problem.sites)
            by_parameter = map(self.places_of, self.problem.spectrum.parameters)
            by_site = np.hstack([np.stack(np.split(places, sites)) for places in by_parameter])
            blocks, rest = list(by_site), np.setdiff1d(rest, by_site)
        if len(rest):
            blocks.append(rest)
        return blocks

    def pilots(self, function: Differentiated, mode: Mode, *settings: Any) -> Pilots:
        """Pilot runs that know which few coordinates bend the posterior: no coefficient does."""
        regression = self.problem.regression
        levels = {dim for group in regression.groups for dim in group.coords}
        vectors = {
            *self._linear_vectors,
            *(name for name, p in self.problem.spectrum.parameters.items() if p.dim == "lag"),
            *(name for name, p in regression.group_parameters.items() if p.dim in levels),
        }
        leading = self.places(lambda rv: rv.name not in vectors)
        share = self.variance_share(function, mode.point)
        return Pilots(function, mode, self.blocks, leading, share, *settings)

    def variance_share(self, function: Differentiated, point: Array) -> VarianceShare | None:
        """The change of variables for the first scale and the first nugget, if there are both."""
        spectrum, free = self.problem.spectrum, self.problem.free_shapes
        theta = next((n for n in spectrum._named_like(Cepstral, "theta") if n in free), None)
        sigma = next((n for n in spectrum._named_like(Nugget, "sigma") if n in free), None)
        if theta is None or sigma is None:
            return None
        if not np.all(self.parameters_at(function(point))[sigma] > 0):
            return None  # under a prior that allows either sign, its log variance is no line

        def scales_and_nuggets(thetas: Any, sigmas: Any) -> Any:
            """(2, spectra), of values or of their places. Lag (0, 0) leads each spectrum's."""
            scales = np.reshape(thetas, (np.size(sigmas), -1))[:, 0]
            return np.array([scales, np.ravel(sigmas)])

        def log_variances(moved: Array) -> Array:
            values = self.parameters_at(function(moved))
            return scales_and_nuggets(values[theta], np.log(values[sigma] ** 2))

        places = scales_and_nuggets(self.places_of(theta), self.places_of(sigma))
        return VarianceShare.tangent_at(point, places, log_variances)

    @cached_property
    def _inverse(self) -> Function:
        values, pieces = pt.tensor("values", shape=(self.size,)), [pt.zeros(0)]
        for rv in self.sampled:
            if affine := self._maps.get(rv):
                piece = (rv + affine.shift) / affine.gain
            elif transform := self.model.rvs_to_transforms[rv]:
                piece = transform.forward(rv, *rv.owner.inputs)
            else:
                piece = rv
            pieces.append(piece.ravel())
        return Function(values, clone_replace(pt.concatenate(pieces), self._pieces(values)))

    def point(self, values: Mapping[str, Array]) -> Array:
        """One draw's sampled variables, on the sampler's scale."""
        pieces = [np.ravel(values[rv.name]) for rv in self.sampled]
        return self._inverse(np.concatenate([np.zeros(0), *pieces]))

    @cached_property
    def _reported_places(self) -> dict[str, np.ndarray]:
        shapes = [self.shapes[name] for name in self._reported]
        places = split(np.arange(sum(int(np.prod(shape)) for shape in shapes)), shapes)
        return dict(zip(self._reported, places, strict=True))

    def reported(self, evaluation: PosteriorEvaluation) -> dict[str, Array]:
        return {name: evaluation.reported[places] for name, places in self._reported_places.items()}

    def parameters_at(self, evaluation: PosteriorEvaluation) -> dict[str, Array]:
        """The spectrum's free parameters."""
        values = self.reported(evaluation)
        return {name: values[name] for name in self.problem.free_shapes}

    def flat_parameters(self, values: Mapping[str, Array]) -> Array:
        """The argument of `Problem.spectral_function`."""
        return np.concatenate([[], *(np.ravel(values[name]) for name in self.problem.free_shapes)])

    def coefficient_prior(self, evaluation: PosteriorEvaluation) -> CoefficientPrior:
        regression = self.problem.regression
        return regression.prior(self.reported(evaluation) if regression.groups else {})

    def record(
        self,
        evaluation: PosteriorEvaluation,
        rng: np.random.Generator,
        normals: Array | None = None,
    ) -> Array:
        """Every posterior variable, flat in the order of `shapes`, then the log-likelihood."""
        if not self.collapsed:
            return np.append(evaluation.reported, evaluation.log_likelihood)
        if normals is None:
            normals = rng.standard_normal(len(evaluation.gram) - 1)
        coefficients = Coefficients(evaluation.gram, self.coefficient_prior(evaluation))
        return self.record_with(evaluation, evaluation.log_det, coefficients, normals, rng)

    def record_with(
        self,
        evaluation: PosteriorEvaluation,
        log_det: Any,
        coefficients: Coefficients,
        normals: Array,
        rng: np.random.Generator,
    ) -> Array:
        """`record`, with the draw of the coefficients that these standard normals make."""
        regression, prior, effects = self.problem.regression, coefficients.prior, []
        deviations = coefficients.draw(normals)
        centred = regression.means + deviations[: len(regression.terms)]
        for group, places, covariance in zip(
            regression.groups, prior.places, prior.covariances, strict=True
        ):
            effects += group.completed(deviations[places.ravel()], covariance, rng)
        beta, joint = (
            regression.uncentre(centred),
            self.joint(log_det, coefficients.gram, deviations),
        )
        return np.concatenate([evaluation.reported, centred, *effects, beta, [joint]])

    def joint(self, log_det: Any, gram: Array, deviations: Array) -> float:
        """The log-likelihood, given the coefficients less their prior means."""
        weights = np.concatenate([[1.0], -deviations])
        return float(-0.5 * (log_det + weights @ gram @ weights + self.problem.count * LOG_2PI))

    def unpack(self, records: Array) -> dict[str, Any]:
        """Records (..., length) as named arrays."""
        shapes = self.shapes | {JOINT_LOG_LIKELIHOOD: ()}
        return dict(zip(shapes, split(records, list(shapes.values())), strict=True))

    def deviations(self, record: Array) -> Array:
        """One record's coefficients less their prior means."""
        values, regression = self.unpack(record), self.problem.regression
        groups = [group.coordinates_of(values[group.term.effect]) for group in regression.groups]
        return np.concatenate([regression.centre(values["beta"]) - regression.means, *groups])
