"""The regression part: its checks, its data-scaled priors, and its centring."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import linalg, sparse

from ..arrays import Array
from ..distributions.gaussian import current_value
from ..errors import InputError
from ..ops.base import Tensor
from ..spectra.base import Parameter, checked
from ..spectra.priors import Prior
from .design import INTERCEPT, Design
from .families import Family
from .formula import GroupTerm
from .groups import Grouping
from .labels import some
from .sites import Site
from .within_groups import variance_within_groups

# A default prior lets one sd of a covariate move the response by this many of its own sds.
_PRIOR_WIDTH = 2.5
# A spectrum's priors are scaled to at most this multiple of the variance within groups. The factor
# is about one sd of the prior of a log variance.
_MOST_OVER_WITHIN = 10.0


@dataclass(frozen=True)
class Scales:
    """What the default priors take from the data. For counts, on the link's scale."""

    mean: float
    sd: float  # of the response; about zero if the fixed terms cannot make a constant
    residual_variance: float  # what is left of the response after the fixed terms are fitted
    term_means: Array
    term_sds: Array
    constant: Array | None  # the coefficients that make a constant 1, if any do
    group_sizes: dict[GroupTerm, float]  # the root mean square of each group term's loading
    typical_weight: float = 1.0  # the weight of a cell whose variance is `residual_variance`
    within_variance: float = np.inf  # what is left when the group effects are fitted too

    @property
    def spectrum_variance(self) -> float:
        """The variance to which a spectrum's default priors are scaled.

        It is the residual variance, but at most a multiple of the variance within groups. Group
        effects far larger than the field would otherwise pull the field's variance up.
        """
        return min(self.residual_variance, _MOST_OVER_WITHIN * self.within_variance)


def scales_from_moments(
    means: Array, covariance: Array, terms: list[str], groups: dict[GroupTerm, float]
) -> Scales:
    """The scales, from the moments of the response y and of the k fixed terms x.

    `means` (1 + k,) and `covariance` (1 + k, 1 + k) have the response first. The residual variance
    is that of least squares, E[y²] - E[x y]' E[x x']⁻¹ E[x y]. Collinear terms are refused, and so
    are terms that fit the response exactly.
    """
    sds = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    sds[sds < 1e-11 * np.abs(means)] = 0.0
    x_means = means[1:]
    x_sds = sds[1:]
    centred = INTERCEPT in terms
    # The terms' products are taken about their means if there is an intercept, or else about zero.
    shift = np.where(np.array(terms) == INTERCEPT, 1.0, 0.0) if centred else x_means
    gram = covariance[1:, 1:] * np.outer(x_sds > 0, x_sds > 0) + np.outer(shift, shift)
    norms = np.sqrt(np.diag(gram))
    norms[norms == 0] = 1.0
    eigenvalues, vectors = linalg.eigh(gram / np.outer(norms, norms))
    if (null := eigenvalues < 1e-11).any():
        involved = np.compress(np.abs(vectors[:, null]).max(axis=1) > 1e-5, terms)
        raise InputError(
            f"Collinear terms: among the observed cells, {some(involved, 12)} "
            f"{'is constant' if len(involved) == 1 else 'depend on one another'}. Drop "
            f"{null.sum()} of them, or make a factor a group term such as (1|name)."
        )

    def solve(products: Array) -> Array:
        return vectors @ (vectors.T @ (products / norms) / eigenvalues) / norms

    constant = solve(shift)
    spans_constant = abs(constant @ shift - 1) < 1e-9
    level = 0.0 if spans_constant else means[0]
    products = np.where(x_sds > 0, covariance[1:, 0], 0.0) + level * shift
    total = covariance[0, 0] + level**2
    residual = total - products @ solve(products)
    if residual < 1e-13 * total:
        raise InputError(
            "The fixed terms fit the response exactly, so no field is left to model. Use fewer "
            "terms."
        )
    spanning = constant if spans_constant else None
    return Scales(means[0], np.sqrt(total), residual, x_means, x_sds, spanning, groups)


def measure(design: Design, sites: Sequence[Site], family: Family) -> Scales:
    """Measure the scales of the default priors from the observed cells of all sites."""

    def gather(part: Callable[..., Array]) -> Array:
        return np.concatenate([part(site)[..., site.observed] for site in sites], axis=-1)

    count = len(design.terms)
    response = gather(lambda s: s.response)
    offset = gather(lambda s: s.offset)
    linked = family.on_link_scale(response)
    columns = np.vstack([linked - offset, gather(lambda s: s.regressors[:count])])
    if count >= len(response):
        raise InputError(
            f"The formula has {count} fixed coefficients for {len(response)} observed cells. Use "
            "fewer terms."
        )
    groups = {}
    for term in design.levels:
        loadings = gather(lambda s, t=term: s.design.loading(t, s.cells).reshape(s.shape))
        groups[term] = float(np.sqrt(np.mean(loadings**2))) or 1.0
    weights = None
    typical_weight = 1.0
    if sites[0].weights is not None:
        # A plot of small weight is mostly noise, so it counts for less. A very precise plot still
        # shows only its own soil and variety, so it counts for no more than the median plot.
        typical_weight = float(np.median(gather(lambda s: s.weights)))
        weights = np.minimum(gather(lambda s: s.weights), typical_weight)
    covariance = np.atleast_2d(np.cov(columns, bias=True, aweights=weights))
    if not family.continuous:
        covariance[0] = 0.0
        covariance[:, 0] = 0.0
        covariance[0, 0] = 1.0
    means = np.average(columns, axis=1, weights=weights)
    scales = scales_from_moments(means, covariance, design.terms, groups)
    if not family.continuous:
        centre = family.centre(response, gather(lambda s: s.trials), offset)
        return replace(scales, mean=centre, sd=family.link_sd, residual_variance=family.link_sd**2)
    indicators = sparse.hstack(
        [sparse.csr_array(site.regressors[count:, site.observed]) for site in sites], format="csr"
    )
    ends = np.cumsum([0, *map(len, design.levels.values())])
    blocks = [indicators[first:last] for first, last in pairwise(ends)]
    within = variance_within_groups(columns[0], columns[1:], blocks, weights)
    return replace(scales, typical_weight=typical_weight, within_variance=within)


class CoefficientPrior(NamedTuple):
    """The zero-mean normal prior of the coefficients of the regressors in `Regression.fields`.

    Its covariance is diagonal, except that a correlated term has its covariance G between the sites
    for each coordinate. The members hold arrays or tensors.
    """

    variances: Array | Tensor  # (coefficients,): the diagonal of the covariance
    covariances: list[Tensor]  # G (sites, sites) for each group term
    places: list[np.ndarray]  # each group term's positions, of shape (sites, coordinates)

    @classmethod
    def mean_of(cls, priors: Sequence["CoefficientPrior"]) -> "CoefficientPrior":
        """The prior whose covariance is the average of these priors' covariances."""
        variances = np.mean([prior.variances for prior in priors], axis=0)
        by_term = zip(*(prior.covariances for prior in priors), strict=True)
        return cls(variances, [np.mean(term, axis=0) for term in by_term], priors[0].places)

    @property
    def correlated(self) -> list[tuple[np.ndarray, Tensor]]:
        """The places and covariance of each term that is correlated between sites."""
        terms = zip(self.places, self.covariances, strict=True)
        return [(places, covariance) for places, covariance in terms if len(places) > 1]

    def add_precision(self, matrix: Array) -> float:
        """Add the prior's precision P to the leading block of `matrix`, in place.

        Returns the log-determinant of the prior's covariance, which is -log det P.
        """
        precisions = 1 / self.variances
        log_det = 0.0
        alone = np.ones(len(precisions), bool)
        for places, covariance in self.correlated:
            matrix[places[:, None], places] += np.linalg.inv(covariance)[..., None]
            log_det += places.shape[1] * np.linalg.slogdet(covariance).logabsdet
            alone[places] = False
            precisions[places] = 0.0
        diagonal = np.einsum("ii->i", matrix)  # a view that can be written
        diagonal[: len(precisions)] += precisions
        return log_det + float(np.log(self.variances[alone]).sum())


@dataclass(frozen=True)
class Regression:
    """The priors of the regression's coefficients, and the centring of its fixed terms.

    The default prior of the intercept is for the response at the covariates' means. So the model
    samples the coefficients of centred terms, x - centres, and `uncentre` turns them into `beta`.
    """

    terms: list[str]
    centres: Array  # what is subtracted from each fixed term; all 0 unless `floating`
    means: Array  # of the centred coefficients' normal priors
    sds: Array  # of the same priors
    others: dict[int, Prior]  # the priors that are not Normal, by position
    groups: list[Grouping]
    group_parameters: dict[str, Parameter]
    floating: bool  # whether the intercept has its default prior

    @cached_property
    def intercept(self) -> Array:
        """The coefficients that add 1 to every cell, or zeros if there is no intercept."""
        return np.where(np.array(self.terms) == INTERCEPT, 1.0, 0.0)

    def uncentre(self, centred: Array | Tensor) -> Array | Tensor:
        """`beta` from the centred coefficients b (..., terms): the intercept loses b @ centres."""
        return centred - self.intercept * (centred @ self.centres)[..., None]

    def centre(self, beta: Array) -> Array:
        """The inverse of `uncentre`: the intercept gains beta @ centres."""
        return beta + self.intercept * (beta @ self.centres)[..., None]

    def variable_name(self, position: int) -> str:
        """The name of the PyMC variable of a coefficient whose prior is not Normal."""
        name = f"beta_{self.terms[position]}".replace("/", "_")
        return f"{name}_" if name == "beta_centred" else name

    def free_values(self, centred: Array) -> dict[str, Array]:
        """Centred coefficients, by the names of the PyMC variables that hold them."""
        normal = [i for i in range(len(self.terms)) if i not in self.others]
        values = {self.variable_name(i): centred[..., i] for i in self.others}
        if normal:
            values["beta_centred"] = centred[..., normal]
        return values

    @cached_property
    def places(self) -> list[np.ndarray]:
        """Where each group term's coordinates lie among the coefficients of `fields`."""
        ends = np.cumsum([len(self.terms), *(np.prod(group.shape) for group in self.groups)])
        return [np.arange(*ends[i : i + 2]).reshape(g.shape) for i, g in enumerate(self.groups)]

    @cached_property
    def _fixed_summaries(self) -> dict[str, Array]:
        """The values of the group terms' sds and correlations that depend on no free parameter."""
        values = {
            n: pt.tensor(shape=p.shape) if p.free else p.value
            for n, p in self.group_parameters.items()
        }
        summaries = {n: v for group in self.groups for n, v in group.summaries(values).items()}
        return {n: value for n, v in summaries.items() if (value := current_value(v)) is not None}

    def prior(self, values: Mapping[str, Array]) -> CoefficientPrior:
        """The coefficients' prior, given one draw's sds and correlations of the group terms."""
        covariances = [
            group.covariance({**self._fixed_summaries, **values}) for group in self.groups
        ]
        groups = [
            np.repeat(np.diag(covariance), places.shape[1])
            for covariance, places in zip(covariances, self.places, strict=True)
        ]
        return CoefficientPrior(np.concatenate([self.sds**2, *groups]), covariances, self.places)

    def by_group(self, columns: Array) -> list[Array]:
        """Split an array along its first axis into the fixed terms' part and each group term's."""
        sizes = [len(self.terms), *(len(group.columns) for group in self.groups)]
        return np.split(columns, np.cumsum(sizes)[:-1])

    def to_coordinates(self, regressors: Array) -> Array:
        """Turn the design's regressors (width, ...) into those of `fields` (coefficients, ...).

        Only the group terms that have a relationship change: see `Grouping.to_coordinates`.
        """
        if not any(group.kinship for group in self.groups):
            return regressors
        fixed, *parts = self.by_group(regressors)
        return np.concatenate([fixed, *map(Grouping.to_coordinates, self.groups, parts)])

    def fields(self, site: Site, coordinates: bool = True) -> Array:
        """A site's response and regressors, arranged so that the coefficients' prior mean is zero.

        With the centred fixed terms X, their prior `means` m, and the group terms' regressors Z,
        the result is the stack

            [y - offset - X m, X, Z],    of shape (1 + coefficients, rows, cols),

        with zeros in the gaps. Z is for the coordinates, or for the effects themselves if
        `coordinates` is false.
        """
        count = len(self.terms)
        fields = np.concatenate([(site.response - site.offset)[None], site.regressors])
        response, fixed = fields[0], fields[1 : count + 1]  # views, changed in place
        fixed -= self.centres[:, None, None]
        response -= np.tensordot(self.means, fixed, axes=1)
        fields[:, ~site.observed] = 0.0
        if coordinates and any(group.kinship for group in self.groups):
            return np.concatenate([fields[:1], self.to_coordinates(fields[1:])])
        return fields


def prior_names(design: Design) -> dict[str, list[int]]:
    """The fixed columns that each name in `priors` stands for, general names first."""
    names = {"beta": list(range(len(design.terms)))}
    for term in design.fixed_terms:
        names[term.name] = np.flatnonzero(np.isin(design.aliases.kept, term.positions)).tolist()
    names.pop("1", None)
    return names | {name: [i] for i, name in enumerate(design.terms)}


def build_regression(design: Design, scales: Scales, priors: Mapping[str, Any]) -> Regression:
    """The default priors, overridden by the entries of `priors` that name regression parameters.

    By default a slope is normal with the sd 2.5 sd(y) / sd(x). If the terms cannot make a constant,
    root mean squares take the place of both sds.
    """
    terms = design.terms
    sizes = np.where(scales.term_sds > 0, scales.term_sds, np.abs(scales.term_means))
    if scales.constant is None:
        sizes = np.hypot(scales.term_sds, scales.term_means)
    sds = _PRIOR_WIDTH * scales.sd / sizes
    means = np.zeros(len(terms)) if scales.constant is None else scales.mean * scales.constant
    chosen: dict[int, Prior] = {}
    for name, positions in prior_names(design).items():
        if name in priors:
            chosen |= dict(
                zip(positions, _one_each(name, priors[name], len(positions)), strict=True)
            )
    others = {}
    for i, prior in chosen.items():
        if prior.distribution == "Normal" and set(prior.parameters) <= {"mu", "sigma"}:
            means[i] = prior.parameters.get("mu", 0.0)
            sds[i] = prior.parameters.get("sigma", 1.0)
        else:
            others[i] = prior
    floating = INTERCEPT in terms and terms.index(INTERCEPT) not in chosen
    centres = np.zeros(len(terms))
    if floating:
        centres = np.where(np.array(terms) != INTERCEPT, scales.term_means, 0.0)
    parameters: dict[str, Parameter] = {}
    for term, size in scales.group_sizes.items():
        parameters |= design.groups[term].default_parameters(
            np.sqrt(scales.residual_variance) / size
        )
    for name in (name for name in priors if name in parameters):
        parameters[name] = parameter = checked(name, replace(parameters[name], value=priors[name]))
        if parameter.value is None or (
            parameter.domain == "positive" and not (parameter.free or parameter.value.all())
        ):
            raise InputError(f"{name} must be a Prior or a positive number; got {priors[name]!r}.")
    return Regression(
        terms=terms,
        centres=centres,
        means=means,
        sds=sds,
        others=others,
        groups=list(design.groups.values()),
        group_parameters=parameters,
        floating=floating,
    )


def _one_each(name: str, prior: object, count: int) -> list[Prior]:
    """Split a prior, whose settings may be vectors, into one for each of `count` coefficients."""
    if not isinstance(prior, Prior):
        raise InputError(
            f'The prior of {name} must be a Prior, such as cb.Prior("Normal", mu=0, sigma=1).'
        )
    try:
        spread = {key: np.broadcast_to(value, count) for key, value in prior.parameters.items()}
    except ValueError:
        raise InputError(
            f"The prior of {name} has the wrong length: give one value or {count}."
        ) from None
    return [
        Prior(prior.distribution, **{key: v[i] for key, v in spread.items()}) for i in range(count)
    ]
