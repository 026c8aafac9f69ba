"""Sampling on a torus: draw the gaps and the padding, then the parameters given the whole field.

Given the whole field the likelihood is a sum over frequencies, and the parameters' conditional
is nearly normal. They move by Hamiltonian Monte Carlo that solves the normal part exactly. Its
trajectory runs past the centre, which cancels the stickiness of data augmentation.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy import fft

from ...arrays import LOG_2PI, Array
from ...data.limits import require_memory
from ...distributions.gaussian import current_value
from ...errors import InputError
from ...ops.base import Tensor
from ...ops.frequency import hartley
from ...ops.tape.function import Differentiated
from ...problem.problem import Problem
from ...progress import Bar
from ...sampling.chains import Chain, SamplerSettings, sample_chains
from ...sampling.mode import Mode, find_mode
from ...sampling.parallel import Progress
from ...sampling.split_hmc import trajectory
from ...solvers.torus import TOLERANCE, TorusSolver, torus_frequencies
from ...spectra import Spectrum
from ...spectra.priors import swappable
from ..accuracy import Errors, wrap_errors
from ..density import TargetDensity
from ..draw_solver import density_on_torus, padded
from ..likelihoods import GramTerms
from ..targets.formula_graph import PriorGraph, observe_with_density
from ..targets.target import GridOnTorus, Target
from .method import Method, Sampled

_MOST_SEARCH_STEPS = 40  # of stochastic EM, each of which draws all the gaps
_LOOSE_TOLERANCE = 3.0  # of those draws: a start need not be exact
# This share of the trajectories takes finer steps, which can leave a tail where longer ones fail.
_FINE_SHARE = 0.15
_FINE_FACTOR = 4
_USUAL_ACCEPTANCE = 0.93  # it is high, since a rejection wastes a costly draw of the gaps
# A trajectory cannot lengthen as NUTS does, so it needs coordinates that fit more closely.
_PILOT_ABOVE = 0.05
_STATISTICS = [
    ("acceptance_rate", float),
    ("n_steps", int),
    ("solver_iterations", int),
    ("diverging", bool),
]


class TorusLikelihood:
    """The likelihood of `count` fields that are known all over a torus.

    The FFT diagonalises the covariance Σ, and its eigenvalues are the spectrum f. So, with sums
    over the frequencies ω and with Iᵢⱼ the real cross-periodogram of fields i and j,

        log |Σ| = sum of log f(ω)    and    Gᵢⱼ = sum of Iᵢⱼ(ω) / f(ω)

    `periodograms` holds I, with a row for each pair i <= j and a column for each frequency of a
    real FFT.
    """

    def __init__(self, count: int, torus: tuple[int, int], tag: str) -> None:
        self.torus = torus
        self.count = count
        # A real FFT holds each frequency once, but most stand for their mirror too.
        columns = np.arange(torus[1] // 2 + 1)
        self.repeats = np.where((columns == 0) | (2 * columns == torus[1]), 1.0, 2.0)
        size = (count * (count + 1) // 2, torus[0] * len(columns))
        self.periodograms = swappable(np.zeros(size), f"{tag}_periodograms")

    def products(self, first: np.ndarray, others: np.ndarray) -> Array:
        """Rows of `periodograms`, from orthonormal real FFTs."""
        real = first.real * others.real + first.imag * others.imag
        return (real * self.repeats).reshape(len(others), first.size)

    def terms(self, spectrum: Spectrum) -> GramTerms:
        log_density = spectrum.log_density(*torus_frequencies(self.torus))
        pairs = np.zeros((self.count, self.count), dtype="int64")
        pairs[np.triu_indices(self.count)] = np.arange(self.count * (self.count + 1) // 2)
        gram = pt.dot(self.periodograms, pt.exp(-log_density).ravel())
        return GramTerms(pt.dot(log_density, self.repeats).sum(), gram[np.maximum(pairs, pairs.T)])


class _Refilled(NamedTuple):
    density: Differentiated  # of the parameters, given the whole field
    solver_iterations: int


class _Augmented:
    """The sites on their tori. The regressors are carried into the gaps by kriging.

    Any values there would give the same posterior. These make the coefficients nearly
    independent of what is drawn in the gaps.
    """

    def __init__(self, target: Target, tori: list[tuple[int, int]], chains: int) -> None:
        self.target = target
        self.tori = tori
        self.fields = [target.fields(index) for index in range(len(tori))]
        count = len(self.fields[0])
        cells = sum(rows * cols for rows, cols in self.tori)
        advice = "Use fewer terms, pass cores=1, or crop the grid."
        if target.padding is not None:
            advice = f"Use less padding (--padding), or leave it out. {advice}"
        require_memory(
            cells * (chains + 1) * (400 + 4 * count**2 + 24 * count),
            f"Sampling {count - 1:,} coefficients on a torus of {cells:,} cells",
            advice,
        )
        self.likelihoods = [
            TorusLikelihood(count, torus, grid.name)
            for torus, grid in zip(tori, target.grids, strict=True)
        ]
        self.density = TargetDensity.of_closed_form(target, self.likelihoods, compiled=True)
        self._spectra = [
            target.spectral_function(index, partial(density_on_torus, torus))
            for index, torus in enumerate(tori)
        ]
        self._regressors: list[np.ndarray] = []
        self._fixed: list[list[Array]] = []

    def _solvers(self, record: Array, **options: float) -> list[TorusSolver]:
        parameters = self.target.parameters(self.density.unpack(record))
        parts = zip(self._spectra, self.target.grids, self.tori, strict=True)
        return [
            TorusSolver(spectrum(parameters), grid.observed, torus, **options)
            for spectrum, grid, torus in parts
        ]

    def krige(self, record: Array | None) -> None:
        """Extend the regressors under a draw's spectrum; at first, with zeros."""
        self._regressors = []
        self._fixed = []
        solvers = [None] * len(self.tori) if record is None else self._solvers(record)
        for fields, solver, likelihood in zip(self.fields, solvers, self.likelihoods, strict=True):
            regressors = fields[1:]
            if solver is not None and len(regressors):
                unit = np.sqrt(np.median(solver.density))
                sizes = np.abs(regressors).max(axis=(1, 2)) + 1e-300
                pairs = zip(regressors, sizes, strict=True)
                regressors = np.array([solver.fill(x * (unit / n)) * (n / unit) for x, n in pairs])
            transforms = fft.rfft2(regressors, likelihood.torus, norm="ortho")
            self._regressors.append(transforms)
            self._fixed.append(
                [likelihood.products(x, transforms[i:]) for i, x in enumerate(transforms)]
            )

    def conditional(self, responses: list[np.ndarray]) -> Differentiated:
        """The parameters' density given each site's transformed response."""
        data = {}
        for response, regressors, fixed, likelihood in zip(
            responses, self._regressors, self._fixed, self.likelihoods, strict=True
        ):
            data[likelihood.periodograms] = np.concatenate(
                [
                    likelihood.products(response, response[None]),
                    likelihood.products(response, regressors),
                    *fixed,
                ]
            )
        return self.density.function.with_data(data)

    def zero_filled(self) -> Differentiated:
        return self.conditional(
            [fft.rfft2(f[0], t, norm="ortho") for f, t in zip(self.fields, self.tori, strict=True)]
        )

    def refill(self, record: Array, rng: np.random.Generator, **options: float) -> _Refilled:
        """Draw the gaps and the padding, given the parameters and coefficients in `record`.

        The residual y - X b is drawn there from its normal distribution given the observed cells,
        and the extended X b is added back. The result holds the parameters' density given all
        cells.
        """
        deviations = self.target.deviations_in(self.density.unpack(record))
        solvers = self._solvers(record, **options)
        responses = []
        for fields, regressors, solver in zip(self.fields, self._regressors, solvers, strict=True):
            whole = solver.fill(fields[0] - np.tensordot(deviations, fields[1:], 1), rng)
            responses.append(
                fft.rfft2(whole, norm="ortho") + np.tensordot(deviations, regressors, 1)
            )
        return _Refilled(self.conditional(responses), sum(solver.iterations for solver in solvers))


def _search(state: _Augmented, rng: np.random.Generator, bar: Bar) -> tuple[Mode, Array]:
    """Stochastic EM, until its steps are noise. Returns the last mode, and its record."""
    posterior = state.density
    state.krige(None)
    point = posterior.start()
    root = None
    at_start = state.zero_filled()(point)
    if not at_start.finite:
        state.target.explain_start()
    record = posterior.record(at_start, rng)
    previous = np.zeros(posterior.size)
    turns = 0
    for step in range(_MOST_SEARCH_STEPS):
        if step in (0, 3):
            state.krige(record)
        density = state.refill(record, rng, tolerance=_LOOSE_TOLERANCE).density
        mode = find_mode(density, point, root, widest=1.0, enough=1.0)
        move = np.linalg.solve(mode.root, mode.point - point)
        point = mode.point
        root = mode.root
        record = posterior.record(density(mode.point), rng)
        if move @ previous <= 0 and move @ move < 4 * posterior.size + 4:
            turns += 1  # a short step back is noise
        previous = move
        bar.set(step + 1, _MOST_SEARCH_STEPS)
        if step > 3 and turns >= 2:
            break
    state.krige(record)
    return mode, record


class TorusMethod(Method):
    name = "torus"
    tune = 20  # only the number of steps is tuned
    max_solve_flops = 0.0
    has_likelihood = False

    @property
    def _tori(self) -> list[tuple[int, int]]:
        return [padded(grid.shape, self.target.padding) for grid in self.target.grids]

    def sample(
        self, settings: SamplerSettings, rng: np.random.Generator, progressbar: bool
    ) -> Sampled:
        state = _Augmented(self.target, self._tori, settings.cores)
        with Bar("Finding a starting point", progressbar) as bar:
            mode, start = _search(state, rng, bar)
        state.density = posterior = state.density.anchored(mode)
        typical = state.refill(start, rng).density
        mode = find_mode(typical, mode.point, mode.root, widest=1.0, enough=1.0)
        pilots = posterior.pilots(typical, mode, settings.cores, rng, _PILOT_ABOVE)
        pilots.settle(typical, progressbar)
        # Augmentation leaves an autocorrelation of about the share of cells that are unknown.
        unknown = 1 - self.target.count / sum(rows * cols for rows, cols in state.tori)
        angle = float(np.arccos(-np.clip(unknown / (1 - unknown), 0.3, 0.85)))
        generators = rng.spawn(settings.chains)
        accept = settings.target_accept or _USUAL_ACCEPTANCE
        most_steps = 2**settings.max_treedepth - 1  # as many as NUTS would take

        def chain(number: int, progress: Progress) -> Chain:
            chain_rng = generators[number]
            steps = 3.0
            z = chain_rng.standard_normal(posterior.size)
            record = start
            records = []
            statistics = []
            for done in range(settings.tune + settings.draws):
                if progress(done):
                    break
                tuning = done < settings.tune
                density, iterations = state.refill(record, chain_rng)
                count = round(steps)
                if not tuning and chain_rng.random() < _FINE_SHARE:
                    count *= _FINE_FACTOR
                count = min(count, most_steps)
                length = angle * chain_rng.uniform(0.92, 1.08)
                with np.errstate(all="ignore"):
                    move = trajectory(density, pilots.coordinates, z, length, count, chain_rng)
                z = move.z
                record = posterior.record(move.evaluation, chain_rng)
                acceptance = move.acceptance_rate
                if tuning:
                    steps = float(np.clip(steps * np.exp(accept - acceptance), 2, 32))
                else:
                    # The last entry is the likelihood of the augmented data, which would mislead.
                    records.append(np.append(record[:-1], np.nan))
                    statistics.append((acceptance, count, iterations, acceptance == 0))
            table = np.array(statistics, _STATISTICS)
            return Chain(np.array(records), {name: table[name] for name, _ in _STATISTICS})

        with Bar("Sampling", progressbar) as bar:
            chains = sample_chains(chain, settings, settings.tune + settings.draws, bar)
        return Sampled(posterior, chains, {"method": "gibbs"})

    def observe(self, problem: Problem, priors: PriorGraph, index: int) -> None:
        """The residuals in the gaps and the padding are unknowns, in one density with the data."""
        site = problem.sites[index]
        torus = self._tori[index]
        seen = np.nonzero(site.observed)
        unknown = np.ones(torus, dtype=bool)
        unknown[seen] = False

        def logp(value: Tensor, mu: Tensor, _: Tensor, free: Tensor, log_density: Tensor) -> Tensor:
            data = current_value(value)
            if data is not None and (np.isnan(data) == site.observed).any():
                raise InputError(
                    "On a torus the gaps are part of the model, so other data must have the same "
                    "gaps. Build a new FieldModel."
                )
            whole = pt.zeros(torus)[np.nonzero(unknown)].set(free)[seen].set(value[seen] - mu[seen])
            squares = hartley(whole, torus) ** 2 * pt.exp(-log_density)
            return -0.5 * (LOG_2PI + log_density + squares).sum()

        free = pm.Flat(problem.label("unobserved", site), shape=int(unknown.sum()))
        log_density = priors.spectra[index].log_density(
            *(2 * np.pi * fft.fftfreq(n) for n in torus)
        )
        observe_with_density(problem, priors, index, logp, "(k),(p,q)", free, log_density)

    def errors(self, posterior: xr.Dataset, attrs: Mapping[str, Any]) -> Errors:
        pairs = enumerate(zip(self.target.grids, self._tori, strict=True))
        tori = [GridOnTorus(index, grid.shape, torus) for index, (grid, torus) in pairs]
        errors = wrap_errors(self.target, tori, posterior)
        errors.attrs["solver_tolerance"] = TOLERANCE
        return errors
