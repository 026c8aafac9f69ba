"""A model as plain data, apart from any sampler or solver."""

import hashlib
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from ..arrays import Array
from ..errors import InputError, warn_of_no_effect
from ..ops.base import Tensor
from ..ops.tape.function import Function, split
from ..regression.design import Design
from ..regression.families import Family
from ..regression.priors import Regression, Scales, build_regression, prior_names
from ..regression.sites import Site
from ..spectra import Cepstral, Spectrum
from ..spectra.base import Parameter, checked
from ..spectra.defaults import idle_scales, with_scalable_priors
from ..spectra.roles import Role
from .raster import Raster

# The model's own variables and dimensions, which a response may not be called.
_TAKEN = ("beta", "alpha", "row", "col", "lag", "term", "axis", "site", "field", "chain", "draw")


@dataclass(frozen=True)
class Problem:
    """A model's data, design, spectrum and priors.

    If the data are a streamed `raster`, `sites` holds only its central block.
    """

    design: Design
    sites: tuple[Site, ...]
    scales: Scales
    family: Family
    given_spectrum: Spectrum  # before `priors` are applied to it
    priors: Mapping[str, Any] = field(default_factory=dict)
    site_columns: tuple[str, ...] = ()
    shared_spectrum: bool = True
    padding: tuple[int, int] | None = None
    raster: Raster | None = None
    relationship: Mapping[str, pd.DataFrame] = field(default_factory=dict)

    def __post_init__(self) -> None:
        groups = self.regression.group_parameters
        parameters = [*self.given_spectrum.parameters, *groups, *self.family_parameters]
        known = [*parameters, *prior_names(self.design)]
        if unknown := [name for name in self.priors if name not in known]:
            raise InputError(f"priors names {unknown}, but this model has {known[:40]}.")
        for name, parameter in self.spectrum.parameters.items():
            if not (parameter.free or isinstance(parameter.value, np.ndarray)):
                raise InputError(
                    f"{name} is a tensor. In a FieldModel give a number or a Prior; tensors "
                    "belong in GaussianField."
                )
        self._require_identifiable()

    def _require_identifiable(self) -> None:
        shape = np.max([site.shape for site in self.sites], axis=0)
        count = sum(int(site.observed.sum()) for site in self.sites)
        for part in self.spectrum._components:
            if not (isinstance(part, Cepstral) and part._parameters["theta"].free):
                continue
            if (part.order >= shape).any() or len(part.lags) >= count:
                fitting = tuple(np.minimum(part.order, np.subtract(shape, 1) // 2).tolist())
                raise InputError(
                    f"Order {part.order} is too large for a grid of {shape[0]} rows x {shape[1]} "
                    f"cols with {count} observed cells: it has {len(part.lags)} coefficients, and "
                    f"each lag must occur in the grid. Try Cepstral({fitting})."
                )

    @cached_property
    def spectrum(self) -> Spectrum:
        """The given spectrum, with the entries of `priors` that name its parameters applied."""
        names = self.given_spectrum.parameters
        values = {name: prior for name, prior in self.priors.items() if name in names}
        return with_scalable_priors(self.given_spectrum, values).with_values(**values)

    @cached_property
    def regression(self) -> Regression:
        return build_regression(self.design, self.scales, self.priors)

    @cached_property
    def free_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shapes of the free parameters that the spectrum depends on."""
        leading = (len(self.sites),) if self.per_site else ()
        named = self.spectrum.parameters.items()
        return {name: leading + p.shape for name, p in named if p.free and not p.hyper}

    def spectra(self, values: Mapping[str, Tensor]) -> list[Spectrum]:
        """Each site's spectrum at these values of the free parameters."""
        if not self.per_site:
            return [self.spectrum.with_values(**values)] * len(self.sites)
        return [
            self.spectrum.with_values(**{name: value[i] for name, value in values.items()})
            for i in range(len(self.sites))
        ]

    def spectral_function(self, index: int, outputs: Callable[[Spectrum], Tensor]) -> Function:
        """The `outputs` of site `index`'s spectrum, as a function of one vector.

        The vector holds the free parameters, flattened in the order of `free_shapes`.
        """
        shapes = self.free_shapes
        vector = pt.tensor("parameters", shape=(sum(map(math.prod, shapes.values())),))
        values = dict(zip(shapes, split(vector, list(shapes.values())), strict=True))
        return Function(vector, outputs(self.spectra(values)[index]))

    @property
    def fixed_values(self) -> dict[str, Any]:
        """The parameters of the likelihood that were given as numbers."""
        named = [*self.spectrum.parameters.items(), *self.family_parameters.items()]
        if not all(group.plain for group in self.regression.groups):  # non-centred effects
            named += self.regression.group_parameters.items()
        return {name: p.value.tolist() for name, p in named if not (p.free or p.hyper)}

    @property
    def collapsed(self) -> bool:
        """Whether the coefficients can be integrated out, as they and the response are normal."""
        return self.family.gaussian and not self.regression.others

    @property
    def weighted(self) -> bool:
        return self.sites[0].weights is not None

    @cached_property
    def family_parameters(self) -> dict[str, Parameter]:
        """The family's parameters, such as a shape, each with its prior or its fixed value."""
        variance = self.scales.spectrum_variance * self.scales.typical_weight
        parameters = self.family.default_parameters(variance)
        for name in parameters.keys() & self.priors.keys():
            parameter = checked(name, replace(parameters[name], value=self.priors[name]))
            if parameter.value is None or not (parameter.free or parameter.value.all()):
                raise InputError(
                    f"{name} must be a Prior or a positive number; got {self.priors[name]!r}."
                )
            parameters[name] = parameter
        return parameters

    @property
    def site_names(self) -> list[str]:
        return [site.name for site in self.sites if site.name is not None]

    @property
    def per_site(self) -> bool:
        """Whether each site has its own values of the spectrum's parameters."""
        return not self.shared_spectrum and bool(self.site_columns)

    @cached_property
    def count(self) -> int:
        """The number of observed cells."""
        if self.raster is not None:
            return int(np.prod(self.raster.statistics.shape))
        return sum(int(site.observed.sum()) for site in self.sites)

    @property
    def response_name(self) -> str:
        return self.design.parsed.response.replace("`", "").replace("/", "_")

    def label(self, name: str, site: Site) -> str:
        """The name of one site's variable or dimension."""
        return name if site.name is None else f"{name}_{site.name}".replace("/", "_")

    def observed_name(self, site: Site) -> str:
        """The name of a site's observed variable, changed if the model already uses that name."""
        name = self.response_name
        taken = name in (*_TAKEN, *self.spectrum.parameters, *self.family_parameters)
        return self.label(f"{name}_observed" if taken else name, site)

    @cached_property
    def fingerprint(self) -> str:
        """A digest of what determines the posterior, stable across machines."""
        priors = sorted(self.priors.items())
        model = self.design.parsed, self.spectrum, priors, self.family, self.per_site
        digest = hashlib.sha256(repr(model).encode())
        for site in self.sites:
            values = np.where(site.observed, site.response, np.inf)
            digest.update(repr(site.shape).encode() + values.astype("<f4").tobytes())
        for name, matrix in sorted(self.relationship.items()):
            digest.update(repr([name, *matrix.index]).encode() + matrix.to_numpy("<f4").tobytes())
        return digest.hexdigest()[:16]

    @cached_property
    def design_fingerprint(self) -> str:
        """A digest of what `fingerprint` leaves out: the observed cells' other columns."""
        digest = hashlib.sha256()
        for site in self.sites:
            weights = [] if site.weights is None else [site.weights]
            for values in (*site.regressors, site.offset, site.trials, *weights):
                digest.update(values[site.observed].astype("<f4").tobytes())
        return digest.hexdigest()[:16]

    @cached_property
    def roles(self) -> dict[str, Role]:
        """The roles of the variables that a method may add only to serve its sampler."""
        roles = {"beta_centred": Role.STAND_IN}
        for site in self.sites:
            roles[self.label("field_white", site)] = Role.NOISE
            roles[self.label("unobserved", site)] = Role.NOISE
        for group in self.regression.groups:
            if not group.plain:
                roles[group.white_name] = Role.NOISE
            if group.sites:  # users read the correlations, not the parameters behind them
                roles[f"partial_{group.term.name}"] = Role.STAND_IN
                roles[f"loadings_{group.term.name}"] = Role.STAND_IN
        return roles

    def require_effect(self, names: Collection[str]) -> None:
        """Check that each of these entries of `priors` acts on just one thing.

        An ambiguous name, or a scale that no prior uses, is refused. A prior whose coefficients all
        have more specific priors gets a warning.
        """
        spectral = self.spectrum._named()
        for name in names:
            if name in prior_names(self.design) and (
                name in spectral or name in self.family_parameters
            ):
                raise InputError(
                    f"priors names {name!r}, which is both a term and a parameter. Rename the "
                    "column."
                )
        if idle := [name for name in names if name in idle_scales(self.spectrum)]:
            raise InputError(
                f"{idle[0]} would do nothing: it scales the default prior of the cepstral "
                f"coefficients past lag (0, 0), and in {self.spectrum!r} none has that prior. "
                "Leave it out, or change the prior of theta."
            )
        columns = prior_names(self.design)
        # General names come first, so each column keeps the last name that covers it.
        holders = {i: name for name in columns if name in self.priors for i in columns[name]}
        for name in names:
            if name in columns and name not in holders.values():
                warn_of_no_effect(
                    f"The prior of {name}", "it covers no coefficient that lacks a prior of its own"
                )

    def with_responses(self, responses: list[Array]) -> "Problem":
        """Other responses on the same grids, under the very same priors."""
        sites = tuple(replace(s, response=y) for s, y in zip(self.sites, responses, strict=True))
        return replace(self, sites=sites)
