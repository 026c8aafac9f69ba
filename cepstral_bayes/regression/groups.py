"""A group term's effects: their levels, their relationship, and their covariance between sites.

The effects are a matrix (sites, levels) whose covariance is (between sites) x (relationship). An
ordinary term has one row, and no relationship. Likelihoods work with the *coordinates* of the
effects along the relationship's eigenvectors: those are independent even if it is singular.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from ..arrays import Array
from ..errors import DataWarning, InputError, warn
from ..ops.base import Tensor, as_float
from ..spectra import Prior
from ..spectra.base import Parameter
from .formula import CorrelatedTerm, GroupTerm
from .kinship import square_root
from .labels import levels_in, some
from .sizes import require_few_effects


@dataclass(frozen=True, eq=False)
class Kinship:
    root: Array  # the relationship's symmetric square root
    observed: np.ndarray  # whether each level has a response

    @cached_property
    def directions(self) -> Array:
        """Orthonormal combinations of white noise: those that the observed levels depend on."""
        _, sizes, directions = np.linalg.svd(self.root[self.observed], full_matrices=False)
        return directions[sizes > 1e-6 * sizes[0]].T

    @cached_property
    def basis(self) -> Array:
        """(levels, coordinates): each coordinate's effects."""
        return self.root @ self.directions

    @cached_property
    def projection(self) -> Array:
        """From effects to coordinates."""
        seen = self.basis * self.observed[:, None]
        return seen / np.sum(seen**2, axis=0)

    @property
    def typical(self) -> float:
        """The root of the relationship's mean diagonal."""
        return float(np.sqrt(np.sum(self.root**2) / len(self.root)))


@dataclass(frozen=True, eq=False)
class Grouping:
    term: GroupTerm
    levels: list[str]
    sites: list[str]  # the levels of a correlated term's first factor
    kinship: Kinship | None

    @property
    def plain(self) -> bool:
        return not (self.sites or self.kinship)

    @property
    def factors(self) -> tuple[str, ...]:
        """Those behind `levels`: all but a correlated term's first."""
        return level_factors(self.term)

    @property
    def columns(self) -> list[str]:
        return list(map(":".join, product(self.sites, self.levels))) if self.sites else self.levels

    @property
    def shape(self) -> tuple[int, int]:
        """That of the coordinates."""
        count = self.kinship.basis.shape[1] if self.kinship else len(self.levels)
        return len(self.sites) or 1, count

    @property
    def sd_name(self) -> str:
        return f"sd_{self.term.name}"

    @property
    def correlation_name(self) -> str:
        return f"corr_{self.term.name}"

    @property
    def white_name(self) -> str:
        """The standard normals behind the effects, unless they are `plain`."""
        return f"{self.term.effect}_white"

    @property
    def site_dim(self) -> str:
        """Of a correlated term."""
        return f"{self.term.factors[0]}_level".replace("/", "_")

    @property
    def pair_dim(self) -> str:
        """That of the correlations between sites."""
        return f"{self.term.factors[0]}_pair".replace("/", "_")

    @property
    def pair_labels(self) -> tuple[str, ...]:
        return tuple(map(", ".join, combinations(self.sites, 2)))

    @property
    def coords(self) -> dict[str, list[str]]:
        """The dimensions of the effects, in a posterior."""
        if not self.sites:
            return {f"{self.term.name}_level": self.levels}
        level_dim = f"{related_name(self.term)}_level".replace("/", "_")
        return {self.site_dim: self.sites, level_dim: self.levels}

    def to_coordinates(self, regressors: Array) -> Array:
        """From the effects' regressors, along the first axis, to those of the coordinates."""
        if self.kinship is None:
            return regressors
        by_site = regressors.reshape(self.shape[0], len(self.levels), -1)
        return (self.kinship.basis.T @ by_site).reshape(-1, *regressors.shape[1:])

    def coordinates_of(self, effects: Any) -> Any:
        """Flat, from an array or a tensor."""
        return (effects @ self.kinship.projection if self.kinship else effects).ravel()

    def completed(
        self, coordinates: Array, covariance: Array, rng: np.random.Generator
    ) -> list[Array]:
        """A draw's variables: any white noise, then the effects. What no datum touches is drawn."""
        if self.plain:
            return [coordinates]
        mixing = np.linalg.cholesky(covariance)
        white = np.linalg.solve(mixing, coordinates.reshape(self.shape))
        if self.kinship is None:
            return [white.ravel(), coordinates]
        fresh = rng.standard_normal((len(white), len(self.levels)))
        directions = self.kinship.directions
        white = fresh + (white - fresh @ directions) @ directions.T
        return [white.ravel(), (mixing @ white @ self.kinship.root).ravel()]

    def untouched(self, weights: Array, covariance: Array) -> Any:
        """The covariance of weighted sums (sum, column) of the effects, given their coordinates."""
        if self.kinship is None:
            return 0.0
        rest = self.kinship.root - self.kinship.basis @ self.kinship.directions.T
        by_site = weights.reshape(len(weights), self.shape[0], -1) @ rest
        return np.tensordot(covariance @ by_site, by_site, ((1, 2), (1, 2)))

    def default_parameters(self, scale: float) -> dict[str, Parameter]:
        """Priors for effects of about this size."""
        name = self.term.name
        count = len(self.sites)
        scale /= self.kinship.typical if self.kinship else 1.0
        if not isinstance(self.term, CorrelatedTerm):
            return {self.sd_name: Parameter(Prior("HalfNormal", sigma=scale), "positive")}
        by_site = self.site_dim, tuple(self.sites)
        # Zero is a funnel and a ridge for a sampler, so as for a nugget the prior keeps off it.
        sd = Prior("Gamma", alpha=2.0, beta=2.5 / scale)
        if self.term.rank is None:
            # These partial correlations, stretched to (-1, 1), make every matrix as likely (LKJ).
            shape = (count - np.triu_indices(count, 1)[0]) / 2
            prior = Prior("Beta", alpha=shape, beta=shape)
            partial = Parameter(prior, "share", self.pair_dim, self.pair_labels)
            return {self.sd_name: Parameter(sd, "positive", *by_site), f"partial_{name}": partial}
        sites, factors = np.tril_indices(count, 0, self.term.rank)
        labels = tuple(f"{self.sites[i]}, {j + 1}" for i, j in zip(sites, factors, strict=True))
        # A variety that does well at one site tends to at others. The rest only break a symmetry.
        centre = np.select([factors == 0, sites == factors], [0.4, 0.05], 0.0)
        loadings = Prior("Normal", mu=scale * centre, sigma=0.6 * scale)
        return {
            f"loadings_{name}": Parameter(loadings, "real", f"{name}_loading", labels),
            f"specific_{name}": Parameter(
                Prior("Gamma", alpha=2.0, beta=4 / scale), "positive", *by_site
            ),
        }

    def summaries(self, values: Mapping[str, Any]) -> dict[str, Tensor]:
        """The sds and any correlations, from the values of `default_parameters`."""
        name = self.term.name
        count = len(self.sites)
        if not isinstance(self.term, CorrelatedTerm):
            return {self.sd_name: as_float(values[self.sd_name])}
        first, second = np.triu_indices(count, 1)
        if self.term.rank is None:
            partial = pt.zeros((count, count))[second, first].set(2 * values[f"partial_{name}"] - 1)
            left = pt.exp(0.5 * pt.log1p(-(partial**2)) @ np.triu(np.ones((count, count)), 1))
            sd = as_float(values[self.sd_name])
            root = (partial + np.eye(count)) * left
        else:
            places = np.tril_indices(count, 0, self.term.rank)
            loadings = pt.zeros((count, self.term.rank))[places].set(values[f"loadings_{name}"])
            sd = pt.sqrt((loadings**2).sum(axis=1) + values[f"specific_{name}"] ** 2)
            root = loadings / sd[:, None]
        correlations = (root @ root.T)[first, second]
        return {
            self.sd_name: pt.specify_shape(sd, count),
            self.correlation_name: pt.specify_shape(correlations, len(first)),
        }

    def covariance(self, summaries: Mapping[str, Any]) -> Any:
        """Between the sites, from arrays or tensors."""
        sd = summaries[self.sd_name]
        count = len(self.sites)
        if not count:
            return sd**2 * np.ones((1, 1))
        places = np.zeros((count, count), int)
        places[np.triu_indices(count, 1)] = np.arange(count * (count - 1) // 2)
        between = summaries[self.correlation_name][places + places.T] * (1 - np.eye(count))
        return (between + np.eye(count)) * sd[:, None] * sd[None, :]


def level_factors(term: GroupTerm) -> tuple[str, ...]:
    return term.factors[1:] if isinstance(term, CorrelatedTerm) else term.factors


def related_name(term: GroupTerm) -> str:
    """The name that a term's relationship is given under."""
    return ":".join(level_factors(term))


def learn_groupings(
    terms: Sequence[GroupTerm],
    observed: pd.DataFrame,
    everything: pd.DataFrame,
    relationship: Mapping[str, pd.DataFrame],
) -> dict[GroupTerm, Grouping]:
    if unknown := [name for name in relationship if name not in map(related_name, terms)]:
        raise InputError(
            f"relationship names {unknown[0]!r}, but the formula's group terms are over "
            f"{list(map(related_name, terms))}. Write it as (1|{unknown[0]})."
        )
    groupings = {}
    shared = {}
    for term in terms:
        correlated = isinstance(term, CorrelatedTerm)
        name = related_name(term)
        factors = level_factors(term)
        sites = levels_in(term.factors[:1], observed) if correlated else []
        if name not in shared:
            levels = levels_in(factors, everything)
            require_few_effects(term, levels, sites)
            shared[name] = _with_kinship(
                name, levels, levels_in(factors, observed), relationship.get(name)
            )
        levels, kinship = shared[name]
        require_few_effects(term, levels, sites)
        if correlated and len(sites) <= (getattr(term, "rank", None) or 1):
            raise InputError(
                f"{term.name} needs more levels of {term.factors[0]} than factors, and at least "
                f"two; the data have {len(sites)}. Use fewer factors, or (1|{name})."
            )
        groupings[term] = Grouping(term, levels, sites, kinship)
    return groupings


def _with_kinship(
    name: str, sown: list[str], observed: list[str], matrix: pd.DataFrame | None
) -> tuple[list[str], Kinship | None]:
    """The levels, with those that only the matrix has at the end."""
    if matrix is None:
        return sown, None
    if not set(observed) & set(matrix.index):
        raise InputError(
            f"The relationship of {name} has no name in common with the data: it has "
            f"{some(matrix.index, 3)}, and they have {some(observed, 3)}. Spell them alike. "
            "If the first are markers, transpose the table that the relationship was made from."
        )
    levels = list(dict.fromkeys([*sown, *matrix.index]))
    if missing := [level for level in sown if level not in matrix.index]:
        warn(
            f"{len(missing)} levels of {name} are not in its relationship, and get independent "
            f"effects: {some(missing, 50)}.",
            DataWarning,
        )
    places = pd.Index(levels).get_indexer(matrix.index)
    values = matrix.to_numpy()
    known = square_root(values, name)
    root = np.sqrt(np.trace(values) / len(values)) * np.eye(len(levels))
    root[np.ix_(places, places)] = known
    return levels, Kinship(root, np.isin(levels, observed))
