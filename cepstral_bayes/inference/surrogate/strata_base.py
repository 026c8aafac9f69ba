"""The surrogate's base: the data split into strata, as in an analysis of variance.

Cosines are taken to be independent. Each group term, from the smallest, takes the directions that
its effects span beyond those before it, and the field's bands keep what is left. Every stratum is
scored as normal with a variance that grows with the parameters. So the base is a likelihood
everywhere, and has no false mode. docs/sampler.md has the equations.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...arrays import Array, Cells, Mask
from ...ops.base import Tensor
from ...ops.tape.function import split
from ...regression.priors import CoefficientPrior
from .bands import Bands
from .between_sites import Pools
from .correction import Base

POOLS = 8  # of a group term's directions: more would follow uneven replication more closely
_UNSEEN = 1e-5  # a direction with this share of a typical effect's precision stays in the bands
_ALIKE = 3.0  # directions within this factor of the usual replication are banded


class BaseData(NamedTuple):
    """Each member has one entry for each grid."""

    fields: Iterable[Array]  # they may be large, so they are made one grid at a time
    observed: Sequence[Mask]
    bands: Sequence[Bands]


class Strata(NamedTuple):
    """How the strata's variances follow the bands' f and the groups' s². Arrays, or tensors."""

    loadings: Array | Tensor  # L (pool, group)
    shares: Array | Tensor  # W (pool, band): from 1 / f to the precision of a pool's errors
    steady: Array | Tensor  # k (pool,): the part of that precision which comes from priors
    kappa: Array | Tensor  # κ (band,): the largest group's loading on its banded directions


class FittedBase(NamedTuple):
    strata: Strata
    pools: list[Pools]  # for each term that is correlated between sites
    bands: Base
    banded: Base
    pooled: Base


class _WhitenedDesign:
    """The response, the regressors and a column for each gap, as cosines of unit variance.

    Let Z (column, cosine) hold the cosine transform of each column, with each cosine divided by the
    square root of its band's variance f. Then `gram` = Z Z' approximates the columns' Gram matrix.
    A *direction* d is a vector of weights on the columns, the response's being first, and its
    cosines are d Z.
    """

    def __init__(self, data: BaseData, f: Array, width: int) -> None:
        bands = data.bands
        self._bands = bands
        self.f = f
        gaps = [np.flatnonzero(~observed) for observed in data.observed]
        ends = np.cumsum([1 + width, *map(len, gaps)])
        self.gram = np.zeros((ends[-1], ends[-1]))
        self._columns = []
        self._cosines = []
        self._sds = []
        by_site = split(f, [site_bands.shape for site_bands in bands])
        for i, fields in enumerate(data.fields):
            units = np.zeros((len(gaps[i]), fields[0].size))
            units[np.arange(len(units)), gaps[i]] = 1.0
            fields = np.concatenate([fields, units.reshape(-1, *fields.shape[1:])])
            used = fields.any(axis=(1, 2))
            columns = np.r_[: 1 + width, ends[i] : ends[i + 1]][used]
            sd = np.sqrt(bands[i].spread(by_site[i]))
            cosines = (bands[i].cosines(fields[used]) / sd).reshape(len(columns), -1)
            self.gram[np.ix_(columns, columns)] += cosines @ cosines.T
            self._columns.append(columns)
            self._cosines.append(cosines)
            self._sds.append(sd)
        self.sizes = self.by_band(np.ones(sum(sd.size for sd in self._sds)))
        self.cosine_variances = np.concatenate([sd.ravel() ** 2 for sd in self._sds])

    def cosines(self, directions: Array) -> Array:
        sites = zip(self._columns, self._cosines, strict=True)
        return np.concatenate(
            [directions[..., columns] @ cosines for columns, cosines in sites], axis=-1
        )

    def by_band(self, values: Array) -> Array:
        sites = zip(self._bands, self._by_site(values), strict=True)
        return np.concatenate([bands.sums(site_values).ravel() for bands, site_values in sites])

    def power(self, cosines: Array) -> Array:
        """The sum of squares in each band, in the data's units."""
        sites = zip(self._bands, self._by_site(cosines), self._sds, strict=True)
        return np.concatenate(
            [bands.power(site_cosines * sd).ravel() for bands, site_cosines, sd in sites]
        )

    def _by_site(self, values: Array) -> list[Array]:
        return split(values, [sd.shape for sd in self._sds])

    def error_shares(self, columns: Cells, vectors: Array) -> Array:
        """Weights u (band,), such that u @ (1 / f) is the relative precision of some estimates.

        The estimates are those of `vectors` (m, k), which combine the k `columns`. Each u is the
        band's share of their squared cosines, times its present f. So u @ (1 / f) is 1 at that f.
        """
        directions = np.zeros((len(vectors), len(self.gram)))
        directions[:, columns] = vectors
        energy = self.by_band(np.sum(self.cosines(directions) ** 2, axis=0))
        if not energy.any():  # an empty set still needs a variance that is not 0
            energy = self.sizes
        return energy / energy.sum() * self.f


class _Stratum(NamedTuple):
    """A group term's directions. They are orthonormal, so each one's error has variance 1.

    Given the groups' variances s², the `estimates` (direction,) have variances 1 + loadings @ s².
    """

    cosines: Array  # (direction, cosine)
    estimates: Array
    loadings: Array  # (direction, group): the variance that a unit of each group's adds

    def part(self, chosen: np.ndarray) -> "_Stratum":
        return _Stratum(*(values[chosen] for values in self))


def fit_base(
    data: BaseData, groups: Sequence[Cells], banded: bool, f: Array, prior: CoefficientPrior
) -> FittedBase:
    """The base that is best near the bands' variances f and this prior.

    `groups` are the coefficients of each term with one free sd, from the smallest term. If
    `banded`, the last has about as many effects as there are plots, and is itself split by band.
    """
    design = _WhitenedDesign(data, f, len(prior.variances))
    normal = design.gram.copy()
    prior.add_precision(normal[1:, 1:])
    normal[np.diag_indices_from(normal)] *= 1 + 1e-10
    between_sites = _between_sites(design, normal, prior)
    s2 = np.array([prior.variances[places[0]] for places in groups])
    strata, field, residual = _split_into_strata(design, normal, groups)
    if not banded:
        pools = _pool_strata(design, strata, s2)
        nothing = np.zeros(0)
        return FittedBase(
            pools.strata(f, nothing), between_sites, field, Base(nothing, nothing), pools.base
        )

    is_usual = _usually_replicated(design, strata[-1])
    kappa, by_band = _banded(design, strata[-1].part(is_usual), s2[-1])
    pools = _pool_strata(design, [*strata[:-1], strata[-1].part(~is_usual)], s2)
    # The strata are not independent within a band. So each band's squares are rescaled, to give
    # the base the exact likelihood's slope in that band's f. That slope follows the power of the
    # residual from the shrunken effects.
    for stratum in strata:
        residual += stratum.estimates / (1 + stratum.loadings @ s2) @ stratum.cosines
    from_banded = by_band.squares / (1 + kappa * s2[-1] / f) ** 2
    from_pools = f * (pools.base.squares / (1 + pools.loadings @ s2) ** 2 @ pools.shares)
    rescaling = design.power(residual) / (field.squares + from_banded + from_pools + 1e-300)
    field = Base(field.counts, field.squares * rescaling)
    by_band = Base(by_band.counts, by_band.squares * rescaling)
    return FittedBase(pools.strata(f, kappa), between_sites, field, by_band, pools.base)


class _Split(NamedTuple):
    strata: list[_Stratum]  # one for each group term
    field: Base  # what is left to each band
    residual: Array  # (cosine,): the response, less its projection on all the columns


def _fixed_directions(normal: Array, group_columns: Sequence[Cells]) -> Array:
    """Orthonormal directions (direction, column) of the columns that are in no group.

    They are the rows of L⁻¹, where L L' is those columns' block of the normal equations.
    """
    others = np.setdiff1d(np.arange(1, len(normal)), np.concatenate([[0], *group_columns]))
    directions = np.zeros((len(others), len(normal)))
    if len(others):
        root = linalg.cholesky(normal[np.ix_(others, others)], lower=True)
        directions[:, others] = linalg.lapack.dtrtri(root, lower=1)[0]
    return directions


def _split_into_strata(design: _WhitenedDesign, normal: Array, groups: Sequence[Cells]) -> _Split:
    """Gram and Schmidt's process, by blocks: the fixed terms and the gaps, then each group term.

    `normal` holds the normal equations (column, column). The groups' priors are taken out of it.
    A band's degrees of freedom are its size, less the share of each direction that lies in it.
    """
    group_columns = [1 + places for places in groups]
    for columns in group_columns:
        normal[columns, columns] = design.gram[columns, columns]
    spanned = _fixed_directions(normal, group_columns)
    freedom = design.sizes - design.by_band(np.sum(design.cosines(spanned) ** 2, axis=0))
    strata = []
    for columns in group_columns:
        directions = _beyond(spanned, columns, normal)
        products = directions @ normal
        loadings = np.transpose([np.sum(products[:, each] ** 2, axis=1) for each in group_columns])
        stratum = _Stratum(design.cosines(directions), products[:, 0], loadings)
        strata.append(stratum)
        freedom -= design.by_band(np.sum(stratum.cosines**2, axis=0))
        spanned = np.vstack([spanned, directions])
    residual_weights = -(spanned @ normal[0]) @ spanned
    residual_weights[0] = 1.0
    residual = design.cosines(residual_weights)
    return _Split(strata, Base(np.maximum(freedom, 0.0), design.power(residual)), residual)


class _AllPools(NamedTuple):
    loadings: Array  # (pool, group)
    shares: Array  # (pool, band): the share of the pool's precision that lies in each band
    base: Base

    def strata(self, f: Array, kappa: Array) -> Strata:
        from_priors = np.maximum(1 - self.shares.sum(axis=1), 0.0)
        return Strata(self.loadings, self.shares * f, from_priors, kappa)


def _pool_strata(design: _WhitenedDesign, strata: Sequence[_Stratum], s2: Array) -> _AllPools:
    """The pools of all the group terms, one after another."""
    pools = [pool for i, stratum in enumerate(strata) for pool in _pooled(design, stratum, s2, i)]
    return _AllPools(
        loadings=np.reshape([pool.loadings for pool in pools], (len(pools), len(s2))),
        shares=np.reshape([pool.shares for pool in pools], (len(pools), len(design.f))),
        base=Base(np.array([p.size for p in pools]), np.array([p.square for p in pools])),
    )


def _beyond(spanned: Array, columns: Cells, normal: Array) -> Array:
    """The orthonormal directions that k columns add, starting with the least precisely estimated.

    Let N be `normal`, and D (m, column) the `spanned` directions, so that D N D' = I. Let E (k,
    column) pick the `columns`, and O = D N E'. Their Schur complement is E N E' - O'O = U Λ U'. The
    new directions are the rows of Λ^(-1/2) U' (E - O'D), without those whose Λ is negligible.
    """
    overlap = spanned @ normal[:, columns]
    among_them = normal[np.ix_(columns, columns)]
    precisions, vectors = linalg.eigh(among_them - overlap.T @ overlap, driver="evd")
    diagonal = among_them.diagonal()
    seen = precisions > _UNSEEN * (np.median(diagonal[diagonal > 0]) if diagonal.any() else 1.0)
    vectors = (vectors[:, seen] / np.sqrt(precisions[seen])).T
    directions = -(vectors @ overlap.T) @ spanned
    directions[:, columns] += vectors
    return directions


def _usually_replicated(design: _WhitenedDesign, stratum: _Stratum) -> np.ndarray:
    """Which directions have about the median replication, as the lines have and checks do not."""
    replication = stratum.loadings[:, -1] * (stratum.cosines**2 @ design.cosine_variances)
    if not len(replication):
        return np.zeros(0, bool)
    usual = np.median(replication)
    return (usual / _ALIKE < replication) & (replication < usual * _ALIKE)


def _banded(design: _WhitenedDesign, stratum: _Stratum, s2: float) -> tuple[Array, Base]:
    """Share a term's directions among the bands, where their variance is f + κ s².

    Let direction i have the loading lᵢ, the variance tᵢ = 1 + lᵢ s², and a share eᵢ of its squared
    cosines in a band. That band then has

        κ = f Σ (eᵢ lᵢ / tᵢ) / Σ (eᵢ / tᵢ)    and    n = Σ eᵢ

    Its S is the band's power of the estimates, each divided by √tᵢ, times 1 + κ s² / f. Returns κ
    (band,), and the base of n and S.
    """
    loadings = stratum.loadings[:, -1]
    energy = stratum.cosines**2
    total = 1 + loadings * s2
    signal, noise = (design.by_band(part / total @ energy) for part in (loadings, 1))
    kappa = design.f * signal / (noise + 1e-300)
    power = design.power(stratum.estimates / np.sqrt(total) @ stratum.cosines)
    return kappa, Base(design.by_band(energy.sum(axis=0)), power * (1 + kappa * s2 / design.f))


class _Pool(NamedTuple):
    loadings: Array
    shares: Array
    size: float
    square: float


def _pooled(design: _WhitenedDesign, stratum: _Stratum, s2: Array, group: int) -> list[_Pool]:
    """Divide a term's directions into `POOLS` pools, each of about equal precision.

    Directions are sorted by both rank and log loading, so a few that are far from the rest, as
    checks are, stay apart. Let direction i have the estimate eᵢ, the loadings lᵢ (group,) and the
    precision uᵢ = 1 / (1 + lᵢ s²). A pool of n directions then has

        L = Σ uᵢ lᵢ / Σ uᵢ    and    S = (1 + L s²) Σ uᵢ eᵢ²
    """
    logs = np.log(stratum.loadings[:, group])
    position = np.arange(len(logs)) / max(len(logs), 1)
    if len(logs):
        position = (position + (logs - logs.min()) / max(np.ptp(logs), 1.0)) / 2
    pools = []
    for number in range(POOLS):
        alike = stratum.part(np.floor(position * POOLS) == number)
        if not len(alike.estimates):
            pools.append(_Pool(np.zeros(len(s2)), np.zeros(len(design.f)), 0.0, 0.0))
            continue
        precisions = 1 / (1 + alike.loadings @ s2)
        loadings = precisions @ alike.loadings / precisions.sum()
        square = float(precisions @ alike.estimates**2 * (1 + loadings @ s2))
        shares = design.by_band(np.mean(alike.cosines**2, axis=0))
        pools.append(_Pool(loadings, shares, float(len(precisions)), square))
    return pools


def _between_sites(design: _WhitenedDesign, normal: Array, prior: CoefficientPrior) -> list[Pools]:
    if not prior.correlated:
        return []
    covariance = linalg.cho_solve(linalg.cho_factor(normal[1:, 1:]), np.eye(len(normal) - 1))
    mean = covariance @ normal[1:, 0]
    pools = []
    for places, between in prior.correlated:
        shares: list[Callable[[Array], Array]] = [
            partial(design.error_shares, 1 + site_places) for site_places in places
        ]
        pools.append(
            Pools.of(covariance[places[:, :, None, None], places], mean[places], between, shares)
        )
    return pools
