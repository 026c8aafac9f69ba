"""A group term's effects: their levels, their relationship, and their covariance between sites.

The effects are a matrix U (sites, levels) with Cov(U[s, i], U[t, j]) = G[s, t] K[i, j]. G is the
covariance between sites, and K is the relationship. An ordinary term has one row, G = sd² and K =
I. With G = L L', the symmetric root R of K, and standard normals Z (sites, levels),

    U = L Z R.

K may be singular, so likelihoods work with the *coordinates* A = L Z V in place of U. V holds the
directions of Z that the observed levels depend on: see `Kinship`. The columns of A are independent,
each with covariance G. Without a relationship the coordinates are the effects.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product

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
    """A relationship K = R R, and the coordinates that carry all that the data can say of effects.

    Effects u = R z, for standard normals z, have the coordinates a = V' z. There is one coordinate
    for each positive eigenvalue of the part of K among the observed levels.
    """

    root: Array  # R (levels, levels), the relationship's symmetric square root
    observed: np.ndarray  # whether each level has a response

    @cached_property
    def directions(self) -> Array:
        """V (levels, coordinates): an orthonormal basis for the observed levels' rows of R."""
        _, sizes, directions = np.linalg.svd(self.root[self.observed], full_matrices=False)
        return directions[sizes > 1e-6 * sizes[0]].T

    @cached_property
    def basis(self) -> Array:
        """B = R V, of shape (levels, coordinates). Given the coordinates a, E[u] = B a.

        For the observed levels u = B a holds exactly.
        """
        return self.root @ self.directions

    @cached_property
    def projection(self) -> Array:
        """P (levels, coordinates), which recovers the coordinates from the effects: a = P' u.

        The columns of B are orthogonal over the observed levels. So P is B with zeros for the other
        levels, and with each column divided by its sum of squares.
        """
        seen = self.basis * self.observed[:, None]
        return seen / np.sum(seen**2, axis=0)

    @property
    def typical(self) -> float:
        """sqrt(mean(diag(K))): the size of a typical effect when the term's sd is 1."""
        return float(np.sqrt(np.sum(self.root**2) / len(self.root)))


@dataclass(frozen=True, eq=False)
class Grouping:
    """A group term with its levels, the names of its variables, and the algebra of its prior."""

    term: GroupTerm
    levels: list[str]
    sites: list[str]  # the levels of a correlated term's first factor
    kinship: Kinship | None

    @property
    def plain(self) -> bool:
        """Whether the effects are independent, with no relationship and no correlated sites."""
        return not (self.sites or self.kinship)

    @property
    def factors(self) -> tuple[str, ...]:
        """The factors whose combinations are the `levels`: all but a correlated term's first."""
        return level_factors(self.term)

    @property
    def columns(self) -> list[str]:
        """The labels of the term's columns in the design, in the order of the flattened U."""
        return list(map(":".join, product(self.sites, self.levels))) if self.sites else self.levels

    @property
    def shape(self) -> tuple[int, int]:
        """The shape (sites, coordinates) of A. A term that is not correlated has one row."""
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
        """The name of the variable for the standard normals Z. A `plain` term has none."""
        return f"{self.term.effect}_white"

    @property
    def site_dim(self) -> str:
        """The name of the dimension of a correlated term's sites."""
        return f"{self.term.factors[0]}_level".replace("/", "_")

    @property
    def pair_dim(self) -> str:
        """The name of the dimension of the correlations, which has an entry for each two sites."""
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
        """The coordinates' regressors B' X, site by site, from the effects' regressors X.

        The shape changes from (sites * levels, ...) to (sites * coordinates, ...).
        """
        if self.kinship is None:
            return regressors
        by_site = regressors.reshape(self.shape[0], len(self.levels), -1)
        return (self.kinship.basis.T @ by_site).reshape(-1, *regressors.shape[1:])

    def coordinates_of(self, effects: Array | Tensor) -> Array | Tensor:
        """The coordinates A = U P, flattened, from the effects U as an array or a tensor."""
        return (effects @ self.kinship.projection if self.kinship else effects).ravel()

    def completed(
        self, coordinates: Array, covariance: Array, rng: np.random.Generator
    ) -> list[Array]:
        """Draw the term's variables, given its flat coordinates A and the `covariance` G = L L'.

        Returns [Z, U], both flat, or only [U] for a `plain` term. The data say nothing of Z outside
        the directions V, so that part comes from new standard normals E (sites, levels):

            Z = L⁻¹ A V' + E (I - V V'),    U = L Z R.
        """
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

    def untouched(self, weights: Array, covariance: Array) -> Array | float:
        """The covariance (sums, sums) of weighted sums of the effects, given their coordinates.

        For `weights` W (sums, sites * levels) and the `covariance` G it is W (G ⊗ (K - B B')) W'.
        Without a relationship the coordinates determine the effects, so it is 0.
        """
        if self.kinship is None:
            return 0.0
        rest = self.kinship.root - self.kinship.basis @ self.kinship.directions.T
        by_site = weights.reshape(len(weights), self.shape[0], -1) @ rest
        return np.tensordot(covariance @ by_site, by_site, ((1, 2), (1, 2)))

    def default_parameters(self, scale: float) -> dict[str, Parameter]:
        """The parameters of G, with default priors that suit effects of about the size `scale`."""
        name = self.term.name
        count = len(self.sites)
        scale /= self.kinship.typical if self.kinship else 1.0
        if not isinstance(self.term, CorrelatedTerm):
            return {self.sd_name: Parameter(Prior("HalfNormal", sigma=scale), "positive")}
        by_site = self.site_dim, tuple(self.sites)
        # Near an sd of zero the posterior has a funnel and a ridge, which are hard to sample. So
        # this prior keeps away from zero, as a nugget's does.
        sd = Prior("Gamma", alpha=2.0, beta=2.5 / scale)
        if self.term.rank is None:
            # Stretched to (-1, 1), these are partial correlations under which all correlation
            # matrices are equally likely (the LKJ prior).
            shape = (count - np.triu_indices(count, 1)[0]) / 2
            prior = Prior("Beta", alpha=shape, beta=shape)
            partial = Parameter(prior, "share", self.pair_dim, self.pair_labels)
            return {self.sd_name: Parameter(sd, "positive", *by_site), f"partial_{name}": partial}
        sites, factors = np.tril_indices(count, 0, self.term.rank)
        labels = tuple(f"{self.sites[i]}, {j + 1}" for i, j in zip(sites, factors, strict=True))
        # A variety that does well at one site tends to do well at others, so the first factor's
        # loadings lean positive. The small means of the other factors only break a symmetry.
        centre = np.select([factors == 0, sites == factors], [0.4, 0.05], 0.0)
        loadings = Prior("Normal", mu=scale * centre, sigma=0.6 * scale)
        return {
            f"loadings_{name}": Parameter(loadings, "real", f"{name}_loading", labels),
            f"specific_{name}": Parameter(
                Prior("Gamma", alpha=2.0, beta=4 / scale), "positive", *by_site
            ),
        }

    def summaries(self, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The sds and any correlations between sites, from the values of `default_parameters`.

        For `us`, let p[i, j] = 2 * partial - 1 for j < i, and p[i, i] = 1. The correlation matrix
        is C C', where C is lower triangular with

            C[i, j] = p[i, j] * product over k < j of sqrt(1 - p[i, k]²).

        For `fa`, G = Λ Λ' + diag(specific²), with lower triangular loadings Λ (sites, rank). The
        correlations are returned as a vector, in the order of `pair_labels`.
        """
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

    def covariance(self, summaries: Mapping[str, Tensor]) -> Array | Tensor:
        """G[s, t] = sd[s] sd[t] corr[s, t], from `summaries` that are arrays or tensors.

        Its shape is (sites, sites), or (1, 1) for a term that is not correlated.
        """
        sd = summaries[self.sd_name]
        count = len(self.sites)
        if not count:
            return sd**2 * np.ones((1, 1))
        places = np.zeros((count, count), int)
        places[np.triu_indices(count, 1)] = np.arange(count * (count - 1) // 2)
        between = summaries[self.correlation_name][places + places.T] * (1 - np.eye(count))
        return (between + np.eye(count)) * sd[:, None] * sd[None, :]


def level_factors(term: GroupTerm) -> tuple[str, ...]:
    """The factors whose combinations are a term's levels: all but a correlated term's first."""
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
    """Find each term's levels in `everything`, and any correlated sites in `observed`."""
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
    """The levels and their `Kinship`. Levels that only the matrix names come last.

    A sown level that the matrix lacks is independent of the others, with their mean variance.
    """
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
