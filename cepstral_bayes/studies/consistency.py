"""Theorem 4.2 by simulation: posterior means close in on the truth as the grid grows."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats

from ..arrays import Array
from ..classical import estimate
from ..classical.covariance import fisher_information
from ..classical.criteria import Criterion
from ..data.limits import require_cells, require_memory
from ..errors import ConvergenceWarning, InputError
from ..execution import DaskClient
from ..inference.fitting import require_room
from ..inference.results import flat
from ..model import FieldModel, describe, method_of, problem_of, require_unchanged
from ..ops.cepstrum import as_pair
from ..solvers.fourier import draw_field
from ..spectra import Cepstral, CustomSpectrum, Spectrum
from ..spectra.defaults import idle_scales, with_scale
from ..spectra.integrals import value_of
from ..spectra.roles import Kind
from .runner import Study, require_counts, run, short_fit
from .verdict import consistency_verdict

_FORMULAS = {1: "value ~ 1", 3: "value ~ row + col"}
_BYTES_A_CELL = 1000.0  # to simulate a field and to lay out its model


@dataclass(frozen=True)
class _ConsistencyFit:
    """One replicate: simulate a grid from the truth, and fit it by NUTS and maximum likelihood."""

    truth: Spectrum
    beta: tuple[float, ...]
    fitted: Spectrum
    priors: Mapping[str, Any]
    sampling: dict[str, Any]
    seed: int

    def model(self, shape: tuple[int, int], rng: np.random.Generator) -> FieldModel:
        """Simulate a response of this shape, and return the model to fit to it."""
        rows, cols = np.indices(shape).reshape(2, -1) + 1
        intercept, *slopes = self.beta
        mean = np.full(len(rows), intercept)
        if slopes:
            by_row, by_col = slopes
            mean = mean + (by_row * rows + by_col * cols)
        field = draw_field(value_of(self.truth.acf((shape[0] - 1, shape[1] - 1))), rng)
        return self.model_of(mean.reshape(shape) + field)

    def model_of(self, response: Array) -> FieldModel:
        rows, cols = np.indices(response.shape).reshape(2, -1) + 1
        table = pd.DataFrame({"row": rows, "col": cols, "value": response.ravel()})
        return FieldModel(_FORMULAS[len(self.beta)], table, self.fitted, priors=self.priors)

    def __call__(self, job: tuple[int, int, int]) -> dict[str, Any]:
        rows, cols, _replicate = job
        rng = np.random.default_rng([self.seed, *job])
        model = self.model((rows, cols), rng)
        idata, converged = short_fit(model, self.sampling, rng)
        posterior = idata["posterior"].to_dataset()
        names = [*problem_of(model).free_shapes, "beta"]
        draws = flat(posterior, names).reshape(self.sampling["chains"], self.sampling["draws"], -1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            fit = estimate(model)
        lower, upper = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
        axes = {"chain_axis": 0, "draw_axis": 1}
        return {
            "mean": draws.mean(axis=(0, 1)),
            "sd": draws.std(axis=(0, 1), ddof=1),
            "lower": lower,
            "upper": upper,
            "mle": np.concatenate([fit.parameters[name].values.ravel() for name in names]),
            "r_hat": array_stats.rhat(draws, **axes),
            "ess_bulk": array_stats.ess(draws, **axes, method="bulk"),
            "mcse_mean": array_stats.mcse(draws, **axes, method="mean"),
            "divergences": int(idata["sample_stats"]["diverging"].sum()),
            "converged": converged and fit.converged,
        }


def consistency(
    spectrum: Spectrum,
    beta: Sequence[float] | float,
    shapes: Sequence[int | tuple[int, int]],
    replicates: int = 40,
    *,
    priors: Mapping[str, Any] | None = None,
    draws: int = 250,
    chains: int = 2,
    random_seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    client: DaskClient | None = None,
    progressbar: bool = True,
) -> Study:
    """Simulate on growing grids, sample each data set by NUTS, and judge the posterior means.

    Parameters
    ----------
    spectrum : Spectrum
        The truth, with every parameter given. The same spectrum is fitted, with them all free.
    beta : float or sequence
        The true intercept; or intercept, row and col slopes, with both numbered from 1.
    shapes : sequence of int or (int, int)
        Two or more grid shapes.
    replicates : int
        Data sets of each shape.
    priors : dict, optional
        As for `FieldModel`.
    draws, chains, random_seed
        The results depend on these, and not on how the work is shared out.
    checkpoint : path, optional
        A folder. Run again with it to resume, or to add shapes or replicates.
    workers : int, optional
        Local processes; by default one a core.
    client : dask.distributed.Client, optional
        Run on this instead.

    Returns
    -------
    Study
        ``results`` has ``mean``, ``sd``, ``lower``, ``upper``, ``mle``, ``r_hat``, ``ess_bulk`` and
        ``mcse_mean`` over (shape, replicate, parameter), with ``truth``, ``N`` (the root of the
        number of cells), ``limit`` (that of N x sd) and each parameter's ``kind``. Unconverged
        fits stay in, and are counted.
    """
    truth = with_scale(spectrum)
    if missing := [name for name, p in spectrum.parameters.items() if p.free and not p.hyper]:
        raise InputError(f"The true spectrum needs a value for {missing}.")
    truth = truth.with_values(
        **{name: 0.0 for name, p in truth.parameters.items() if p.free and not p.hyper}
    )
    coefficients = tuple(np.atleast_1d(np.asarray(beta, dtype=float)).tolist())
    if len(coefficients) not in _FORMULAS:
        raise InputError(
            f"beta is an intercept, or an intercept and two slopes; got {len(coefficients)} values."
        )
    grids = sorted({as_pair(shape, "A shape") for shape in shapes}, key=lambda s: (s[0] * s[1], s))
    if len({rows * cols for rows, cols in grids}) < 2:
        raise InputError("Give shapes of at least two sizes, such as [15, 30, 60].")
    require_counts(replicates, draws, chains, random_seed, fewest_chains=2)
    # A custom spectrum has no default priors, so its parameters stay fixed unless given one.
    freed = {
        name: None
        for name, owned in truth._named().items()
        if not (owned.parameter.hyper or isinstance(owned.component, CustomSpectrum))
    }
    fitted = truth.with_values(**freed)
    sampling = {"draws": draws, "chains": chains}
    work = _ConsistencyFit(truth, coefficients, fitted, dict(priors or {}), sampling, random_seed)
    _require_room_for(work, grids[-1])
    expected = _expectations(work, grids[0])
    jobs = [(*grid, replicate) for grid in grids for replicate in range(replicates)]
    fits = run(work, jobs, {"settings": work}, checkpoint, workers, client, progressbar)
    results = xr.Dataset(
        {"truth": ("parameter", expected.truth), "limit": ("parameter", expected.limits)},
        {
            "shape": [f"{r} x {c}" for r, c in grids],
            "replicate": np.arange(replicates),
            "parameter": expected.labels,
            "kind": ("parameter", expected.kinds),
            "N": ("shape", np.sqrt(np.prod(grids, axis=1))),
        },
    )
    for name in fits[0]:
        array = np.array([fit[name] for fit in fits])
        results[name] = (
            ("shape", "replicate", "parameter")[: array.ndim + 1],
            array.reshape(len(grids), replicates, *array.shape[1:]),
        )
    return Study(results, consistency_verdict(results))


def _require_room_for(work: _ConsistencyFit, shape: tuple[int, int]) -> None:
    """Refuse at once what would fail only when the smaller shapes were done."""
    advice = "Use smaller shapes (--shapes)."
    require_cells(shape, "A shape", advice)
    what = f"A shape of {shape[0]:,} x {shape[1]:,} cells"
    require_memory(_BYTES_A_CELL * shape[0] * shape[1], what, advice)
    # The choice of a solver does not depend on the values, so no field is simulated for it.
    model = work.model_of(np.random.default_rng(0).normal(size=shape))
    require_room(problem_of(model), work.sampling["draws"], work.sampling["chains"])
    try:
        affordable = method_of(model).best_likelihoods() is not None
    except InputError:
        affordable = False
    if not affordable:
        raise InputError(f"{what} is too large for the exact likelihood of a study. {advice}")


class _Expectations(NamedTuple):
    """What the theory expects of a study. Each field has one entry a parameter."""

    labels: list[str]
    kinds: list[str]
    truth: Array
    limits: Array  # of N times the posterior sd, as the grid grows; NaN for beta


def _expectations(work: _ConsistencyFit, shape: tuple[int, int]) -> _Expectations:
    """Find each parameter's true value, and the limit of N times its posterior sd.

    With Fisher's information I at the truth for n = N² cells, the limit is sqrt(n diag(I⁻¹)). The
    delta method takes it from the search's coordinates to the parameter's own units.
    """
    problem = problem_of(work.model(shape, np.random.default_rng(0)))
    criterion = Criterion(problem)
    if not criterion.free.size:
        raise InputError(
            "The spectrum has no parameter left to estimate. Give its parameters priors."
        )
    point = criterion.free.vector({name: p.value for name, p in work.truth.parameters.items()})
    variances = np.diag(np.linalg.pinv(fisher_information(criterion, point))) * problem.count
    limits = np.r_[np.sqrt(variances) * criterion.free.slopes(point), [np.nan] * len(work.beta)]
    labels = criterion.free.labels() + [f"beta[{term}]" for term in problem.design.terms]
    kinds = []
    thetas = problem.spectrum._named_like(Cepstral, "theta")
    for name, size in criterion.free.shapes.items():
        first = Kind.SCALE if name in thetas else Kind.SPECTRUM
        kinds += [first.value] + [Kind.SPECTRUM.value] * (int(np.prod(size)) - 1)
    kinds += [Kind.REGRESSION.value] * len(work.beta)
    return _Expectations(labels, kinds, np.r_[criterion.free.natural(point), work.beta], limits)


def consistency_at(
    model: FieldModel,
    idata: xr.DataTree,
    shapes: Sequence[int | tuple[int, int]],
    replicates: int = 40,
    **options: Any,
) -> Study:
    """`consistency` with a fit's posterior means as the truth, under its spectrum's priors.

    Only the intercept and any ``row`` and ``col`` slopes extend to other grids, so other terms are
    left out. Of several spectra, the first site's is used.
    """
    problem = problem_of(model, "A study")
    if not problem.family.gaussian or problem.weighted:
        raise InputError(
            "The consistency theorem is for Gaussian fields without weights. Use calibration()."
        )
    require_unchanged(model, "A study")
    means = describe(model).with_draws(idata).draws.mean(("chain", "draw"))
    truth = problem.spectra({name: means[name].values for name in problem.free_shapes})[0]
    known = dict(zip(problem.design.terms, means["beta"].values, strict=True))
    beta = [known.get(term, 0.0) for term in ("Intercept", "row", "col")]
    idle = idle_scales(problem.spectrum)
    priors = {
        name: parameter.value
        for name, parameter in problem.spectrum.parameters.items()
        if parameter.value is not None and name not in idle
    }
    true_beta = beta if any(beta[1:]) else beta[0]
    return consistency(truth, true_beta, shapes, replicates, **{"priors": priors, **options})
