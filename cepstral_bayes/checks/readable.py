"""Quantities that people can read, and the evidence for separability and symmetry."""

import numpy as np
import pandas as pd
import pymc as pm
import scipy
import xarray as xr
from scipy import special

from ..arrays import Array
from ..errors import InputError
from ..model import FieldModel, describe, describe_spectrum, problem_of
from ..progress import each
from ..solvers.empirical import DIRECTIONS
from ..spectra import Prior
from ..spectra.restrictions import constraints, first_cepstral

_FADED = 0.05


def quantities(
    model: FieldModel | pm.Model,
    idata: xr.DataTree,
    *,
    var_name: str | None = None,
    max_draws: int = 1000,
    progressbar: bool = True,
) -> xr.Dataset:
    """Draws of the field's summaries, ready for `az.summary`.

    Returns
    -------
    Dataset
        ``variance``, noise included; ``noise_share``; ``neighbour_correlation`` by direction;
        ``effective_range``, the distance in cells past which the signal's correlation stays below
        0.05 (extrapolated if past the grid); and ``anisotropy``, the row range over the col range.
        The direction "row" is that of a row lag: from one row to the next.
    """
    field = describe_spectrum(model, var_name).with_draws(idata)
    chosen = field.thinned(max_draws)
    reach = int(np.clip(max(max(grid.shape) for grid in field.grids), 24, 128))
    steps = np.array(list(DIRECTIONS.values()))
    rays = tuple(reach + steps[:, axis, None] * np.arange(reach + 1) for axis in (0, 1))
    parts = []
    for grid in field.grids[:1] if field.shared_spectrum else field.grids:
        function = grid.spectral(lambda s: [s.acf(reach)[rays], s.noise_variance()])
        by_draw = each(function, chosen.ravel().tolist(), "Summarising", progressbar)
        acfs, noise = map(np.array, zip(*by_draw, strict=True))
        variance = acfs[:, 0, 0]
        signal = np.maximum(variance - noise, 1e-12 * variance)
        ranges = _effective_range(acfs / signal[:, None, None]) * np.hypot(*steps.T)
        by_direction = dict(zip(DIRECTIONS, ranges.T, strict=True))
        values = {
            "variance": variance,
            "noise_share": noise / variance,
            "neighbour_correlation": acfs[:, :, 1] / variance[:, None],
            "effective_range": ranges,
            "anisotropy": by_direction["row"] / by_direction["col"],
        }
        dims = ("chain", "draw", "direction")
        shaped = {name: v.reshape(*chosen.shape, *v.shape[1:]) for name, v in values.items()}
        parts.append(xr.Dataset({name: (dims[: v.ndim], v) for name, v in shaped.items()}))
    joined = parts[0] if field.shared_spectrum else field.by_site(parts)
    sample = field.draws.isel(draw=chosen[0])
    coords = {"chain": sample["chain"], "draw": sample["draw"], "direction": list(DIRECTIONS)}
    return joined.assign_coords(coords).transpose("chain", "draw", ...)


def _effective_range(correlations: Array) -> Array:
    """The lag at which the absolute correlation last falls through `_FADED`.

    The lags are on the last axis. The log correlation is interpolated linearly between them, and
    extrapolated past the last one.
    """
    logs = np.log(np.maximum(np.abs(correlations), 1e-4))
    logs[..., 0] = 0.0
    length = logs.shape[-1]
    last = np.minimum(
        length - 1 - np.argmax(logs[..., ::-1] > np.log(_FADED), axis=-1), length - 2
    )[..., None]
    before, after = (np.take_along_axis(logs, last + k, -1)[..., 0] for k in (0, 1))
    return last[..., 0] + (before - np.log(_FADED)) / np.maximum(before - after, 1e-6)


def structure_evidence(model: FieldModel, idata: xr.DataTree) -> pd.DataFrame:
    """Bayes factors for a separable and for a mirror-symmetric cepstral factor.

    Each is a Savage-Dickey ratio, with the posterior density at the hypothesis approximated by a
    normal (by a mixture over the scale, if that is learned). ``error`` is the standard error of
    ``log_bayes_factor`` between the chains' halves, and ``probability`` assumes even prior odds.
    Like any Bayes factor it depends on the width of the prior.
    """
    name, part = first_cepstral(problem_of(model, "structure_evidence").spectrum)
    field = describe(model).with_draws(idata)
    if field.added_potentials:
        raise InputError(
            f"This evidence compares the posterior with the prior, and would ignore that "
            f"{list(field.added_potentials)}, added to model.pymc, may be part of the prior. Use "
            "compare() instead."
        )
    draws = field.draws
    prior = part._parameters["theta"].value
    scale = part._parameters["prior_scale"]
    theta = draws[name].values.reshape(
        draws.sizes["chain"] * draws.sizes["draw"], -1, len(part.lags)
    )
    scales = np.ones(theta.shape[:2])
    if prior is None:
        prior = part._default_prior(
            "theta", 1.0, {"prior_scale": np.ones(()) if scale.free else scale.value}
        )
        if scale.free:
            named = model.spectrum._named().items()
            key = next(name for name, place in named if place == (part, "prior_scale"))
            scales = draws[key].values.reshape(scales.shape)
    if not (
        isinstance(prior, Prior)
        and prior.distribution == "Normal"
        and "tau" not in prior.parameters
    ):
        raise InputError(
            f"This evidence needs a Normal prior, given by mu and sigma, on {name}. Use compare() "
            "instead."
        )
    mean, sd = (
        np.broadcast_to(prior.parameters.get(key, default), len(part.lags))
        for key, default in [("mu", 0.0), ("sigma", 1.0)]
    )
    rows = {}
    for hypothesis in ("separable", "symmetric"):
        try:
            matrix = constraints(part, hypothesis)
        except InputError:
            continue  # true by construction
        prior_at_zero = scipy.stats.multivariate_normal(
            matrix @ mean, (matrix * sd**2) @ matrix.T
        ).logpdf(np.zeros(len(matrix)))
        gaps = theta @ matrix.T / scales[..., None]

        def log_factor(
            part_of: slice | np.ndarray, gaps: Array = gaps, prior_at_zero: float = prior_at_zero
        ) -> float:
            return sum(
                _log_density_at_zero(gaps[part_of, s], scales[part_of, s]) - prior_at_zero
                for s in range(gaps.shape[1])
            )

        value = log_factor(slice(None))
        halves = [
            log_factor(half)
            for half in np.array_split(np.arange(len(gaps)), 2 * draws.sizes["chain"])
        ]
        rows[hypothesis] = {
            "log_bayes_factor": value,
            "error": scipy.stats.sem(halves),
            "probability": special.expit(value),
        }
    if not rows:
        raise InputError(
            f"{part!r} is separable and symmetric already. Fit one that is not, to weigh them."
        )
    return pd.DataFrame(rows).T.rename_axis("hypothesis")


def _log_density_at_zero(values: Array, scales: Array) -> float:
    """Estimate the log-density at 0 from draws (draws, constraints), by a mixture of normals.

    The draws are sorted by their prior scale into bins of equal size, and a normal is fitted to
    each bin. With a fixed scale there is one bin.
    """
    if len(values) < 5 * (values.shape[1] + 1):
        raise InputError("There are too few draws to estimate a density. Sample more.")
    count = int(np.clip(len(values) // (30 * values.shape[1]), 1, 12)) if np.ptp(scales) else 1
    bins = np.array_split(values[np.argsort(scales)], count)
    logs = [
        scipy.stats.multivariate_normal(b.mean(axis=0), np.cov(b.T)).logpdf(np.zeros(b.shape[1]))
        for b in bins
    ]
    return float(special.logsumexp(logs) - np.log(count))
