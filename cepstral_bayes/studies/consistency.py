"""Theorem 4.2 by simulation: posterior means close in on the truth as the grid grows."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats

from ..classical import estimate
from ..classical.covariance import fisher_information
from ..classical.criteria import Criterion
from ..errors import ConvergenceWarning, InputError
from ..inference.results import flat
from ..model import FieldModel, describe, problem_of, require_unchanged
from ..ops.cepstrum import as_pair
from ..solvers.algebra import Array
from ..solvers.fourier import draw_field
from ..spectra import CustomSpectrum, Spectrum
from ..spectra.defaults import idle_scales, with_scale
from ..spectra.integrals import value_of
from .runner import Study, require_counts, run, short_fit
from .verdict import consistency_verdict

_FORMULAS = {1: "value ~ 1", 3: "value ~ row + col"}


@dataclass(frozen=True)
class _Replicate:
    truth: Spectrum
    beta: tuple[float, ...]
    fitted: Spectrum
    priors: Mapping[str, Any]
    sampling: dict[str, Any]
    seed: int

    def model(self, shape: tuple[int, int], rng: np.random.Generator) -> FieldModel:
        rows, cols = np.indices(shape).reshape(2, -1) + 1
        mean = self.beta[0] + (self.beta[1] * rows + self.beta[2] * cols if self.beta[1:] else 0.0)
        field = draw_field(value_of(self.truth.acf((shape[0] - 1, shape[1] - 1))), rng)
        table = pd.DataFrame({"row": rows, "col": cols, "value": mean + field.ravel()})
        return FieldModel(_FORMULAS[len(self.beta)], table, self.fitted, priors=self.priors)

    def __call__(self, job: tuple[int, int, int]) -> dict[str, Any]:
        rng = np.random.default_rng([self.seed, *job])
        model = self.model(job[:2], rng)
        idata, converged = short_fit(model, self.sampling, rng)
        posterior, names = idata["posterior"].to_dataset(), [*problem_of(model).free_shapes, "beta"]
        draws = flat(posterior, names).reshape(self.sampling["chains"], self.sampling["draws"], -1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            fit = estimate(model)
        axes = {"chain_axis": 0, "draw_axis": 1}
        return {
            "mean": draws.mean(axis=(0, 1)),
            "sd": draws.std(axis=(0, 1), ddof=1),
            **dict(
                zip(
                    ("lower", "upper"), np.quantile(draws, [0.025, 0.975], axis=(0, 1)), strict=True
                )
            ),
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
    client: Any = None,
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
        number of cells) and ``limit`` (that of N x sd). Unconverged fits stay in, and are counted.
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
        n: None
        for n, (owner, own) in truth._named().items()
        if not (owner._own[own].hyper or isinstance(owner, CustomSpectrum))
    }
    fitted, sampling = truth.with_values(**freed), {"draws": draws, "chains": chains}
    work = _Replicate(truth, coefficients, fitted, dict(priors or {}), sampling, random_seed)
    labels, values, limits = _expectations(work, grids[0])
    jobs = [(*grid, replicate) for grid in grids for replicate in range(replicates)]
    found = run(work, jobs, {"settings": work}, checkpoint, workers, client, progressbar)
    results = xr.Dataset(
        {"truth": ("parameter", values), "limit": ("parameter", limits)},
        {
            "shape": [f"{r} x {c}" for r, c in grids],
            "replicate": np.arange(replicates),
            "parameter": labels,
            "N": ("shape", np.sqrt(np.prod(grids, axis=1))),
        },
    )
    for name in found[0]:
        array = np.array([one[name] for one in found])
        results[name] = (
            ("shape", "replicate", "parameter")[: array.ndim + 1],
            array.reshape(len(grids), replicates, *array.shape[1:]),
        )
    return Study(results, consistency_verdict(results))


def _expectations(work: _Replicate, shape: tuple[int, int]) -> tuple[list[str], Array, Array]:
    """The parameters' labels and true values, and the limits of N times their sds."""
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
    return labels, np.r_[criterion.free.natural(point), work.beta], limits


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
    means = describe(model).given(idata).draws.mean(("chain", "draw"))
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
