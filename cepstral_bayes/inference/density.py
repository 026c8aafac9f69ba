"""A target's posterior density under one likelihood, and how a point of it becomes a draw."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ..arrays import Array
from ..distributions.gaussian import in_model
from ..log_density import Density
from ..ops.base import Tensor
from ..ops.tape.compiled import CompiledDensity
from ..ops.tape.function import Differentiated, Function, split
from ..regression.priors import CoefficientPrior
from ..sampling.mode import Mode, averaged_over
from ..sampling.pilots import USUAL_MISFIT, Pilots
from ..sampling.variance_share import VarianceShare
from ..spectra import Cepstral, Nugget
from ..spectra.priors import swappable
from .coefficients import Coefficients, evidence
from .evaluation import PosteriorEvaluation
from .likelihoods import Likelihood, gram_log_likelihood, normalising_constant, total_terms
from .product_cepstrum import ProductCoordinates
from .targets.target import JOINT_LOG_LIKELIHOOD, FreeSpectrum, Target

# Tensors of a point, named as the members of a `PosteriorEvaluation`. One is "log_likelihood".
LikelihoodTensors = Mapping[str, Tensor]
_FEW_EFFECTS = 8  # this few sampled effects hardly bias the joint mode


def closed_form(target: Target, likelihoods: Sequence[Likelihood]) -> dict[str, Tensor]:
    """The Gaussian log-likelihood of a linear target, as tensors of the model's variables.

    With n cells, covariance Σ and fields F = (y, X), the Gram matrix is G = F' Σ⁻¹ F. If the
    coefficients have the prior N(0, V) and are integrated out, then

        -2 log p = n log 2π + log |Σ| + log |V| + log |V⁻¹ + Gxx| + Gyy - Gyx (V⁻¹ + Gxx)⁻¹ Gxy
    """
    graph = target.graph
    log_det, gram = total_terms(likelihoods, graph.spectra)
    constant = swappable(normalising_constant(target), "normalising_constant")
    if graph.prior is None:
        return {"log_likelihood": gram_log_likelihood(constant, target.deviations, log_det, gram)}
    value = -0.5 * (log_det + evidence(gram, graph.prior) + constant)
    return {"log_likelihood": value, "log_det": log_det, "gram": gram}


def at_point(target: Target, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Named tensors of the model's variables, as tensors of the point."""
    layout = target.graph.layout
    moved = layout.at_point(in_model(layout.model, list(tensors.values())))
    return dict(zip(tensors, moved, strict=True))


class TargetDensity:
    """A target's log-posterior under one likelihood, which may be exact or approximate.

    Calling `function` at a point gives a `PosteriorEvaluation`, and `record` turns that into a
    draw. The point is that of the target's layout, unless `product` gives other coordinates.
    """

    def __init__(
        self,
        target: Target,
        likelihood: LikelihoodTensors,
        product: ProductCoordinates | None = None,
        compiled: bool = False,
    ) -> None:
        self.target = target
        self.layout = target.graph.layout
        self.size = self.layout.size
        self._likelihood = likelihood
        self._product = product
        self._compiled = compiled
        self.shapes = {**target.graph.reported_shapes, **target.drawn_shapes}
        self.function = self._differentiated()

    @classmethod
    def of_closed_form(
        cls, target: Target, likelihoods: Sequence[Likelihood], compiled: bool = False
    ) -> "TargetDensity":
        """The density under `closed_form`. On a large grid it uses `ProductCoordinates`."""
        tensors = at_point(target, closed_form(target, likelihoods))
        return cls(target, tensors, ProductCoordinates.of(target), compiled)

    def _differentiated(self) -> Differentiated:
        graph = self.target.graph
        parts = [tensor.ravel() for tensor in graph.reported.values()]
        log_likelihood = self._likelihood["log_likelihood"]
        details = {"log_likelihood": log_likelihood}
        details["reported"] = pt.concatenate([pt.zeros(0), *parts])
        details |= self._likelihood
        point = self.layout.point
        log_density = graph.log_rest + log_likelihood
        if self._product is not None:
            point = self._product.point
            log_density, *tensors = self._product.substitute([log_density, *details.values()])
            log_density += self._product.log_jacobian
            details = dict(zip(details, tensors, strict=True))
        kind = CompiledDensity if self._compiled else Differentiated
        return kind(point, log_density, PosteriorEvaluation, **details)

    def anchored(self, mode: Mode) -> "TargetDensity":
        """The same density in coordinates that know where its mode is, if those are better."""
        if self._product is None or not self._product.needs_anchor:
            return self
        product = ProductCoordinates.of(self.target, anchor=mode.point)
        return TargetDensity(self.target, self._likelihood, product, self._compiled)

    def start(self) -> Array:
        return self._from_layout(self.layout.start())

    def point_of(self, values: Mapping[str, Array]) -> Array:
        """The point at which the sampled variables have these values."""
        return self._from_layout(self.layout.point_of(values))

    def _from_layout(self, point: Array) -> Array:
        return point if self._product is None else self._product.from_layout(point)

    def for_search(self, function: Density, point: Array) -> Density:
        """What to maximise near a point, in order to find the middle of the posterior."""
        effects = self.target.posterior_shape.effects
        if len(effects) <= _FEW_EFFECTS:
            return function
        return averaged_over(function, point, effects)

    def pilots(
        self,
        function: Differentiated,
        mode: Mode,
        cores: int,
        rng: np.random.Generator,
        tolerated_misfit: float = USUAL_MISFIT,
    ) -> Pilots:
        """Pilot runs on this density, or on the same with other data."""
        shape = self.target.posterior_shape
        return Pilots(
            self.for_search(function, mode.point),
            mode,
            shape.blocks,
            shape.leading,
            self.variance_share(mode.point),
            cores,
            rng,
            tolerated_misfit,
            may_give_up=bool(self.target.observed_fields),
        )

    def variance_share(self, point: Array) -> VarianceShare | None:
        """The change of variables for each spectrum's first scale and first nugget."""
        places: list[tuple[int, int]] = []
        log_variances = []
        for spectrum in self.target.graph.free_spectra:
            theta = _first_free(spectrum, Cepstral, "theta")
            sigma = _first_free(spectrum, Nugget, "sigma")
            if theta is None or sigma is None:
                continue
            copies = len(spectrum.copies)
            # Lag (0, 0) is the first of each copy's coefficients.
            scale_places = self.layout.places_of(theta).reshape(copies, -1)[:, 0]
            nugget_places = self.layout.places_of(sigma)
            if np.isin([scale_places, nugget_places], places).any():
                continue  # an earlier spectrum shares this variable
            places += zip(scale_places, nugget_places, strict=True)
            log_scales = theta.reshape((copies, -1))[:, 0]
            log_variances.append(pt.stack([log_scales, 2 * pt.log(sigma.ravel())]))
        if not places:
            return None
        tensors = self.layout.at_point([pt.concatenate(log_variances, axis=1)])
        if self._product is None:
            function = Function(self.layout.point, *tensors)
        else:
            function = Function(self._product.point, *self._product.substitute(tensors))
        with np.errstate(invalid="ignore"):
            share = VarianceShare.tangent_at(point, np.transpose(places), function)
        # Under a prior that allows either sign, a nugget may have no log variance.
        is_usable = np.isfinite(share.offsets).all() and share.slopes.all()
        return share if is_usable else None

    @cached_property
    def _reported_places(self) -> dict[str, np.ndarray]:
        shapes = self.target.graph.reported_shapes
        length = sum(map(math.prod, shapes.values()))
        return dict(zip(shapes, split(np.arange(length), list(shapes.values())), strict=True))

    def reported(self, evaluation: PosteriorEvaluation) -> dict[str, Array]:
        """The values that follow from the point alone, by name."""
        return {name: evaluation.reported[places] for name, places in self._reported_places.items()}

    def parameters(self, evaluation: PosteriorEvaluation) -> Array:
        """The argument of the target's `spectral_function`."""
        return self.target.parameters(self.reported(evaluation))

    def coefficient_prior(self, evaluation: PosteriorEvaluation) -> CoefficientPrior:
        return self.target.coefficient_prior(self.reported(evaluation))

    def normals_per_draw(self, evaluation: PosteriorEvaluation) -> int:
        """How many standard normals a draw of the integrated coefficients takes."""
        return len(self.coefficient_prior(evaluation).variances) if self.target.collapsed else 0

    def record(
        self,
        evaluation: PosteriorEvaluation,
        rng: np.random.Generator,
        normals: Array | None = None,
    ) -> Array:
        """A draw as one vector: its values in the order of `shapes`, then the log-likelihood."""
        if not self.target.collapsed:
            return np.append(evaluation.reported, evaluation.log_likelihood)
        if normals is None:
            normals = rng.standard_normal(len(evaluation.gram) - 1)
        coefficients = Coefficients(evaluation.gram, self.coefficient_prior(evaluation))
        return self.record_with(evaluation, evaluation.log_det, coefficients, normals, rng)

    def record_with(
        self,
        evaluation: PosteriorEvaluation,
        log_det: float,
        coefficients: Coefficients,
        normals: Array,
        rng: np.random.Generator,
    ) -> Array:
        """A draw as one vector, whose coefficients are made from these standard normals z (k,).

        In the notation of `Coefficients`, with C = L L', the coefficients are C⁻¹ r + L'⁻¹ z. `rng`
        draws only the parts of related effects that no datum touches.
        """
        deviations = coefficients.draw(normals)
        drawn = self.target.drawn(deviations, coefficients.prior, rng)
        joint = self.joint_log_likelihood(log_det, coefficients.gram, deviations)
        return np.concatenate([evaluation.reported, *drawn, [joint]])

    def joint_log_likelihood(self, log_det: float, gram: Array, deviations: Array) -> float:
        """log p(y | parameters, coefficients) = -½ (log |Σ| + c'Gc + `normalising_constant`).

        Here c = (1, -deviations), and G is the Gram matrix (1 + k, 1 + k).
        """
        weights = np.concatenate([[1.0], -deviations])
        return float(
            -0.5 * (log_det + weights @ gram @ weights + normalising_constant(self.target))
        )

    def unpack(self, records: Array) -> dict[str, Any]:
        """Records (..., length) as named arrays."""
        shapes = self.shapes | {JOINT_LOG_LIKELIHOOD: ()}
        return dict(zip(shapes, split(records, list(shapes.values())), strict=True))


def _first_free(spectrum: FreeSpectrum, kind: type, local_name: str) -> Tensor | None:
    """The variable of the first component of this kind whose parameter is free."""
    names = spectrum.copies[0]._named_like(kind, local_name)
    return next((spectrum.variables[name] for name in names if name in spectrum.variables), None)
