"""The density that the samplers explore, and how a point of it becomes a posterior draw.

In a Gaussian model with Normal priors on its coefficients, the coefficients are integrated out:
the sampler sees only the covariance parameters, and each draw's coefficients come exactly from
their conditional. That leaves the posterior as it is, and removes its funnels.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pytensor.graph import clone_replace

from ..errors import InputError
from ..ops.base import Tensor
from ..ops.compiled import CompiledDensity
from ..ops.function import Function, split
from ..problem.problem import Problem
from ..regression.priors import CoefficientPrior
from ..sampling.mode import Mode
from ..sampling.pilots import Pilots
from ..sampling.tape import Recordable
from ..sampling.transport import Density
from ..sampling.variance_share import VarianceShare
from ..solvers.algebra import LOG_2PI, Array
from ..spectra import Cepstral, Nugget
from ..spectra.integrals import value_of
from ..spectra.priors import swappable
from .coefficients import Coefficients, evidence
from .graph import Priors, add_beta, build_priors, gram_log_likelihood
from .likelihoods import Likelihood, total_terms
from .product_cepstrum import AffineMap, needs_anchor, product_coordinates

JOINT_LOG_LIKELIHOOD = "joint_log_likelihood"
# Builds a log-likelihood, then any further outputs.
LogLikelihood = Callable[[Priors], list[Tensor]]


def gaussian_log_likelihood(
    problem: Problem, likelihoods: Sequence[Likelihood], priors: Priors
) -> list[Tensor]:
    """The value; and with the coefficients integrated out, the log-determinant and Gram matrix."""
    log_det, gram = total_terms(likelihoods, priors.spectra)
    if not problem.collapsed:
        return [gram_log_likelihood(problem.count, priors, log_det, gram)]
    constant = swappable(problem.count * LOG_2PI, "normalising_constant")
    return [-0.5 * (log_det + evidence(gram, priors.prior) + constant), log_det, gram]


class Target:
    """Calling `function` gives the log-density, its gradient, and what `record` needs."""

    def __init__(
        self,
        problem: Problem,
        likelihoods: Sequence[Likelihood] | LogLikelihood,
        anchor: dict[str, Array] | None = None,
        whole_product: bool = True,
        compiled: bool = False,
    ) -> None:
        self._compiled = compiled
        self.problem, self.collapsed, self._likelihoods = problem, problem.collapsed, likelihoods
        priors = build_priors(problem, reusable=True)
        model = priors.model
        made = len(model.deterministics)  # a family may add more
        if not callable(likelihoods):
            likelihoods = partial(gaussian_log_likelihood, problem, likelihoods)
        likelihood, *extras = likelihoods(priors)
        if "beta" not in model.named_vars:
            add_beta(problem, priors)
        self._maps: dict[Tensor, AffineMap] = (
            product_coordinates(problem, model, priors.spectra, anchor) if whole_product else {}
        )
        sampled = [rv for rv in model.free_RVs if not (self.collapsed and rv in priors.linear)]
        self.model: pm.Model = model
        self.sampled = sampled
        self._linear_vectors = [variable.name for variable in priors.linear if variable.ndim]
        linear = [v.name for v in (*priors.linear, model["beta"])]
        derived = [*priors.derived, *(v for v in model.deterministics[made:] if v.name != "beta")]
        direct = [v.name for v in (*sampled, *derived)] + ([] if self.collapsed else linear)
        self._direct = list(dict.fromkeys(direct))
        self.shapes = {name: model[name].type.shape for name in (*direct, *linear)}
        self.shapes["beta"] = (len(problem.regression.terms),)
        self.size = sum(int(np.prod(rv.type.shape)) for rv in sampled)

        point = pt.tensor("point", shape=(self.size,))
        prior = model.logp(vars=sampled) if sampled else 0.0
        reported = pt.concatenate([pt.zeros(0), *(model[name].ravel() for name in self._direct)])
        likelihood, *rest = model.replace_rvs_by_values([likelihood, reported, *extras])
        pieces = self._pieces(point)
        swaps = {
            model.rvs_to_values[rv]: piece for rv, piece in pieces.items() if rv not in self._maps
        }
        mapped = {}
        for rv, (gain, shift) in self._maps.items():
            transform, given = model.rvs_to_transforms[rv], rv.owner.inputs
            value = transform.forward(gain * pieces[rv] - shift, *given)
            stretch = (transform.log_jac_det(pt.zeros(rv.type.shape), *given) - pt.log(gain)).sum()
            value, stretch = model.replace_rvs_by_values([value, stretch])
            mapped[model.rvs_to_values[rv]], prior = (
                pt.specify_shape(value, rv.type.shape),
                prior - stretch,
            )
        graph = clone_replace(clone_replace([prior + likelihood, likelihood, *rest], mapped), swaps)
        self.function = (CompiledDensity if compiled else Function)(point, graph, gradient=True)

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
        flat = self._support_points(transformed=not self._maps)
        return self._inverse(flat)[0] if self._maps else flat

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

    def anchored(self, function: Density, mode: Mode) -> "Target":
        """The target in coordinates that know where its mode is, if those are better."""
        if not needs_anchor(self.problem):
            return self
        anchor = self.parameters_at(function(mode.point))
        return Target(self.problem, self._likelihoods, anchor=anchor, compiled=self._compiled)

    def places(self, chosen: Callable[[Tensor], bool]) -> np.ndarray:
        """Where the chosen variables lie in a point."""
        sizes = [int(np.prod(rv.type.shape)) for rv in self.sampled]
        return np.flatnonzero(np.repeat(list(map(chosen, self.sampled)), sizes))

    @cached_property
    def blocks(self) -> list[np.ndarray]:
        """Nearly independent parts of a point: each site's own spectrum, then all else."""
        sites, names = (
            len(self.problem.sites) * self.problem.per_site,
            self.problem.spectrum.parameters,
        )
        own = [self.places(lambda rv, n=name: rv.name == n) for name in names]  # type: ignore[misc]
        by_site = np.hstack(
            [
                np.zeros((sites, 0), int),
                *(at.reshape(sites, len(at) // max(sites, 1)) for at in own if sites),
            ]
        )
        rest = np.setdiff1d(np.arange(self.size), by_site)
        return [*by_site, *[rest] * bool(len(rest))]

    def pilots(self, function: Recordable, mode: Mode, *settings: Any) -> Pilots:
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

    def variance_share(self, function: Density, point: Array) -> VarianceShare | None:
        """The change of variables for the first scale and the first nugget, if there are both."""
        names = {
            (type(owner), own): name
            for name, (owner, own) in reversed(self.problem.spectrum._named().items())
            if name in self.problem.free_shapes
        }
        theta, sigma = names.get((Cepstral, "theta")), names.get((Nugget, "sigma"))
        if theta is None or sigma is None:
            return None
        if not np.all(self.parameters_at(function(point))[sigma] > 0):
            return None  # under a prior that allows either sign, its log variance is no line

        def pairs(theta: Any, sigma: Any) -> Any:
            return np.array([np.reshape(theta, (np.size(sigma), -1))[:, 0], np.ravel(sigma)])

        def log_variances(at: Array) -> Array:
            values = self.parameters_at(function(at))
            return pairs(values[theta], np.log(values[sigma] ** 2))

        places = pairs(
            self.places(lambda v: v.name == theta), self.places(lambda v: v.name == sigma)
        )
        return VarianceShare.near(point, places, log_variances)

    @cached_property
    def _inverse(self) -> Function:
        given = pt.tensor("values", shape=(self.size,))
        points = [pt.zeros(0)]
        for rv in self.sampled:
            transform = self.model.rvs_to_transforms[rv]
            if affine := self._maps.get(rv):
                points.append(((rv + affine.shift) / affine.gain).ravel())
            else:
                points.append(
                    (transform.forward(rv, *rv.owner.inputs) if transform else rv).ravel()
                )
        return Function(given, clone_replace([pt.concatenate(points)], self._pieces(given)))

    def point(self, values: Mapping[str, Array]) -> Array:
        """One draw's sampled variables, on the sampler's scale."""
        return self._inverse(
            np.concatenate([np.zeros(0), *(np.ravel(values[rv.name]) for rv in self.sampled)])
        )[0]

    @cached_property
    def _reported_places(self) -> dict[str, np.ndarray]:
        shapes = [self.shapes[name] for name in self._direct]
        places = split(np.arange(sum(int(np.prod(shape)) for shape in shapes)), shapes)
        return dict(zip(self._direct, places, strict=True))

    def reported(self, outputs: Sequence[Array]) -> dict[str, Array]:
        return {name: outputs[3][places] for name, places in self._reported_places.items()}

    def parameters_at(self, outputs: Sequence[Array]) -> dict[str, Array]:
        """The spectrum's free parameters, from `function`'s outputs."""
        values = self.reported(outputs)
        return {name: values[name] for name in self.problem.free_shapes}

    def flat_parameters(self, values: Mapping[str, Array]) -> Array:
        """The argument of `Problem.spectral_function`."""
        return np.concatenate([[], *(np.ravel(values[name]) for name in self.problem.free_shapes)])

    def coefficient_prior(self, outputs: Sequence[Array]) -> CoefficientPrior:
        regression = self.problem.regression
        return regression.prior(self.reported(outputs) if regression.groups else {})

    def record(
        self, outputs: Sequence[Array], rng: np.random.Generator, normals: Array | None = None
    ) -> Array:
        """Every posterior variable, flat in the order of `shapes`, then the log-likelihood."""
        if not self.collapsed:
            return np.append(outputs[3], outputs[2])
        log_det, gram = outputs[4:6]
        if normals is None:
            normals = rng.standard_normal(len(gram) - 1)
        coefficients = Coefficients(gram, self.coefficient_prior(outputs))
        return self.record_with(outputs, log_det, coefficients, normals, rng)

    def record_with(
        self,
        outputs: Sequence[Array],
        log_det: Any,
        coefficients: Coefficients,
        normals: Array,
        rng: np.random.Generator,
    ) -> Array:
        """`record`, with the draw of the coefficients that these standard normals make."""
        deviations = coefficients.at(normals)
        joint = self.joint(log_det, coefficients.gram, deviations)
        return self.record_of(outputs, coefficients.prior, deviations, joint, rng)

    def record_of(
        self,
        outputs: Sequence[Array],
        prior: CoefficientPrior,
        deviations: Array,
        joint: float,
        rng: np.random.Generator,
    ) -> Array:
        """`record`, given the coefficients less their prior means, and the log-likelihood."""
        regression, effects = self.problem.regression, []
        centred = regression.means + deviations[: len(regression.terms)]
        for group, at, covariance in zip(
            regression.groups, prior.places, prior.covariances, strict=True
        ):
            effects += group.completed(deviations[at.ravel()], covariance, rng)
        return np.concatenate(
            [outputs[3], centred, *effects, regression.uncentre(centred), [joint]]
        )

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
