"""What the estimators maximise, as functions of the unconstrained covariance parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
import scipy
from scipy import optimize

from ..arrays import LOG_2PI, Array, Mask
from ..errors import InputError
from ..inference.coefficients import integrated, with_precision
from ..inference.likelihoods import total_terms
from ..inference.methods.method import Method
from ..inference.targets.formula_graph import coefficient_prior
from ..log_density import Evaluation
from ..ops.base import Tensor
from ..ops.cepstrum import mesh_acf
from ..ops.frequency import quadrature_acf
from ..ops.tape.function import Differentiated, Function
from ..problem.problem import Problem
from ..regression.equations import MixedModelEquations
from ..sampling.mode import Mode, find_mode
from ..solvers.empirical import autocovariances
from ..spectra import Cepstral, Spectrum
from ..spectra.integrals import even_rule, half_plane, rule_for, typical_values
from ..spectra.priors import swappable
from .coordinates import coordinates_of

# A fit has converged when a Newton step promises less than this in log-likelihood.
CONVERGED = 1e-4
# A function that is called with each point that a search tries, and the value there.
Watch = Callable[[Array, float], None]
_MOST_UPDATES = 50  # of the coefficients, in a Whittle fit


class Solution(NamedTuple):
    """The fixed and the random coefficients at given covariance parameters."""

    coefficients: Array  # one for each regressor of `Regression.fields`
    covariance: Array  # of their errors


@dataclass
class _GaussianEvaluation(Evaluation):
    """An exact log-likelihood, with the equations that give the coefficients."""

    normal: Array  # Henderson's equations


@dataclass
class _WhittleEvaluation(Evaluation):
    """A Whittle log-likelihood, with the smallest of the sites' quadratic forms."""

    least_quadratic: Array  # over the sites


class Criterion:
    """A log-likelihood as a function of the covariance parameters, in `SearchCoordinates`.

    A call returns the value and its gradient, with the coefficients profiled out.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        groups = problem.regression.group_parameters
        self.free = coordinates_of(problem)
        self.vector = pt.tensor("vector", shape=(self.free.size,))
        self.values = self.free.values(self.vector)
        self.spectra = problem.spectra({name: self.values[name] for name in problem.free_shapes})
        group_values = {name: parameter.value for name, parameter in groups.items()} | self.values
        self.summaries = {
            n: v for g in problem.regression.groups for n, v in g.summaries(group_values).items()
        }

    def __call__(self, point: Array) -> Evaluation:
        raise NotImplementedError

    def solution(self, point: Array) -> Solution:
        raise NotImplementedError

    def start(self) -> Array:
        """A starting point for the search, from the scales of the data."""
        scales = self.problem.scales
        values = {}
        for term, group in self.problem.design.groups.items():
            size = np.sqrt(scales.residual_variance) / (2 * scales.group_sizes[term])
            for name, parameter in group.default_parameters(size).items():
                if parameter.domain == "positive":
                    values[name] = size
                elif parameter.domain == "share":
                    values[name] = 0.6
                else:  # loadings, at the centre of their prior for effects of the full size
                    values[name] = 2 * np.array(parameter.value.parameters["mu"])
        spectrum = self.problem.spectrum
        typical = typical_values(spectrum, scales.spectrum_variance, scales.typical_weight)
        return self.free.vector(typical | values)

    def maximise(
        self, start: Array, moving: slice | Mask = slice(None), watch: Watch | None = None
    ) -> Mode:
        """Climb in the `moving` coordinates, holding the rest at `start`."""

        def placed(part: Array) -> Array:
            point = start.copy()
            point[moving] = part
            return point

        def objective(part: Array) -> Evaluation:
            evaluation = self(point := placed(part))
            if watch:
                watch(point, float(evaluation.value))
            return Evaluation(evaluation.value, evaluation.gradient[moving])

        mode = find_mode(objective, start[moving])
        return mode._replace(point=placed(mode.point))


class ExactCriterion(Criterion):
    """The exact likelihood, or with `restricted` the likelihood of the residuals (REML).

    S is the field's covariance over the n observed cells, X holds the p fixed regressors, and Z
    holds those of the group effects, whose covariance is V. The matrix of Henderson's equations and
    their right-hand side are

        C = [X Z]' S⁻¹ [X Z] + blockdiag(0, V⁻¹)
        r = [X Z]' S⁻¹ y

    With D = log |S| + log |V| + y' S⁻¹ y - r' C⁻¹ r, and C_ZZ for the group effects' block of C,

        REML:  -2 log L = D + log |C| + (n - p) log 2 pi
        ML:    -2 log L = D + log |C_ZZ| + n log 2 pi
    """

    def __init__(self, problem: Problem, method: Method, restricted: bool) -> None:
        super().__init__(problem)
        if (likelihoods := method.best_likelihoods()) is None:
            raise InputError(
                'The exact likelihood is too costly on this grid. Use method="whittle", or '
                "model.sample()."
            )
        log_det, gram = total_terms(likelihoods, self.spectra)
        fixed = len(problem.design.terms)
        # Henderson's equations: the group effects have their prior, and the fixed terms none.
        normal, log_det_prior = with_precision(
            gram, coefficient_prior(problem, self.summaries), fixed
        )
        count = problem.count - fixed if restricted else problem.count
        constant = swappable(count * LOG_2PI, "constant")
        deviance = log_det + log_det_prior + integrated(normal) + constant
        if not restricted:
            # Replace log |C| by log |C_ZZ|. With the response zeroed, `integrated` gives these.
            bare = normal[0].set(0.0)[:, 0].set(0.0)
            groups = np.concatenate(
                [[0], *(places.ravel() + 1 for places in problem.regression.places)]
            )
            deviance += integrated(bare[groups][:, groups]) - integrated(bare)
        self._function = Differentiated(
            self.vector, -0.5 * deviance, _GaussianEvaluation, normal=normal
        )

    def __call__(self, point: Array) -> Evaluation:
        return self._function(point)

    def start(self) -> Array:
        """The usual start, improved by a short search if effects are correlated between sites.

        That search is penalised for leaving its start, which keeps it away from lesser modes.
        """
        start = super().start()
        if not any(group.sites for group in self.problem.regression.groups):
            return start

        def held(point: Array) -> tuple[Any, Array]:
            evaluation = self(point)
            away = point - start
            return away @ away / 2 - evaluation.value, away - evaluation.gradient

        bounds = optimize.Bounds(start - 2.5, start + 2.5)
        return optimize.minimize(held, start, jac=True, bounds=bounds, options={"maxiter": 30}).x

    def solution(self, point: Array) -> Solution:
        normal = self._function(point).normal
        equations = MixedModelEquations(normal[1:, 1:].copy(), normal[1:, 0])
        return Solution(equations.solution(), equations.covariance())


def _whittle_terms(
    spectrum: Spectrum, shape: tuple[int, int], discrete: bool
) -> tuple[Tensor, Tensor]:
    """The mean of log F, and the acf of 1 / F at every lag: (2 rows - 1, 2 cols - 1).

    With `discrete` both are sums over the Fourier frequencies. Otherwise they are integrals.
    """
    lags = (shape[0] - 1, shape[1] - 1)
    if isinstance(spectrum, Cepstral) and not discrete:
        return spectrum._tensor("theta")[0], mesh_acf(-spectrum._grid(), lags)
    rules = [even_rule(n) if discrete else rule_for(spectrum, max_lag=n - 1) for n in shape]
    down, across, weights = half_plane(*rules)
    log_density = spectrum.log_density(down, across)
    return (weights * log_density).sum(), quadrature_acf(
        lambda *_: pt.exp(-log_density), lags, rules, False
    )


class WhittleCriterion(Criterion):
    """The paper's Whittle likelihood, at the coefficients of the latest update.

    At a site with n observed cells, let c be the residuals' sample acf, and a the acf of 1 / F:

        -2 log L = sum over sites of n (mean log F + sum_h c(h) a(h) + log 2 pi)
    """

    def __init__(self, problem: Problem, discrete: bool, kind: str) -> None:
        super().__init__(problem)
        if problem.design.levels or problem.weighted or problem.raster is not None:
            raise InputError(
                "Whittle estimates take no group terms, weights or streamed raster. Use "
                'method="ml" or "reml".'
            )
        self.kind = kind
        self.went_negative = False
        self._fields = [problem.regression.fields(site) for site in problem.sites]
        self._acfs = [
            swappable(np.zeros([2 * n - 1 for n in site.shape]), "sample_acf")
            for site in problem.sites
        ]
        deviance = 0.0
        quadratics = []
        inverses = []
        for site, spectrum, acf in zip(problem.sites, self.spectra, self._acfs, strict=True):
            mean_log, inverse = _whittle_terms(spectrum, site.shape, discrete)
            quadratics.append((acf * inverse).sum())
            inverses.append(inverse)
            deviance += swappable(float(site.observed.sum()), "count") * (
                mean_log + quadratics[-1] + LOG_2PI
            )
        self._function = Differentiated(
            self.vector,
            -0.5 * deviance,
            _WhittleEvaluation,
            least_quadratic=pt.stack(quadratics).min(),
        )
        self._inverses = Function(self.vector, inverses)
        self._centre_on(self._solve(self._fields).coefficients)

    def __call__(self, point: Array) -> Evaluation:
        evaluation = self._function(point)
        # Where the quadratic form is negative, shrinking the scale raises the criterion for ever.
        if evaluation.least_quadratic <= 0:
            self.went_negative = True
        if not evaluation.least_quadratic > 0:
            evaluation.value = np.array(-np.inf)
        return evaluation

    def _solve(self, weighted: list[Array]) -> Solution:
        """Generalised least squares: b = (X' A X)⁻¹ X' A y, with the covariance (X' A X)⁻¹.

        For each site, `weighted` (1 + terms, rows, cols) holds A times the response y and the
        regressors X. The products are summed over the sites.
        """
        gram = sum(
            f.reshape(len(f), -1) @ w.reshape(len(w), -1).T
            for f, w in zip(self._fields, weighted, strict=True)
        )
        scale = np.outer(*[self.problem.regression.sds] * 2)
        covariance = np.linalg.inv(gram[1:, 1:] * scale) * scale  # type: ignore[index]
        return Solution(covariance @ gram[1:, 0], covariance)  # type: ignore[index]

    def _centre_on(self, coefficients: Array) -> None:
        """Replace each site's sample acf by that of the residuals from these coefficients."""
        data = {}
        for site, fields, acf in zip(self.problem.sites, self._fields, self._acfs, strict=True):
            residual = np.where(
                site.observed, fields[0] - np.tensordot(coefficients, fields[1:], 1), np.nan
            )
            data[acf] = autocovariances(residual, (site.shape[0] - 1, site.shape[1] - 1), self.kind)
        self._function = self._function.with_data(data)

    def solution(self, point: Array) -> Solution:
        """The paper's update of the coefficients: `_solve` with A[s, t] = a(s - t)."""
        pairs = zip(self._inverses(point), self._fields, strict=True)
        weighted = [
            [scipy.signal.fftconvolve(inverse, x, "valid") for x in fields]
            for inverse, fields in pairs
        ]
        return self._solve(list(map(np.array, weighted)))

    def maximise(
        self, start: Array, moving: slice | Mask = slice(None), watch: Watch | None = None
    ) -> Mode:
        """Alternate a search in the spectrum with an update of the coefficients, until settled."""
        change = np.inf
        for _ in range(_MOST_UPDATES):
            mode = super().maximise(start, moving, watch)
            if mode.remaining > CONVERGED:
                break
            start = mode.point
            self._centre_on(self.solution(start).coefficients)
            updated = self(start)
            change = float(np.sum((updated.gradient[moving] @ mode.root) ** 2) / 2)
            if change < 1e-7:
                return mode._replace(value=float(updated.value))
        if self.went_negative:
            raise InputError(
                "The Whittle criterion is unbounded here: the unbiased sample acf is not positive "
                'definite, and this spectrum can exploit that. Use acf="tapered" or acf="biased", '
                'a lower order, or method="ml".'
            )
        return mode._replace(remaining=max(mode.remaining, min(change, 1.0)))
