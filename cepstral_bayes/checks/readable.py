"""Quantities that people can read, and the evidence for separability and symmetry."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

from ..errors import InputError
from ..model import FieldModel
from ..model.draws import Draws, spectral_function
from ..progress import each
from ..solvers.algebra import Array
from ..solvers.empirical import DIRECTIONS
from ..spectra import Prior
from ..spectra.restrictions import constraints, first_cepstral

_FADED = 0.05


def quantities(
    model: FieldModel, idata: xr.DataTree, *, max_draws: int = 1000, progressbar: bool = True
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
    draws = Draws(model._plan, idata)
    problem, chosen = draws.problem, draws.thinned(max_draws)
    reach = int(np.clip(max(max(site.shape) for site in problem.sites), 24, 128))
    steps = np.array(list(DIRECTIONS.values()))
    rays = tuple(reach + steps[:, axis, None] * np.arange(reach + 1) for axis in (0, 1))
    parts = []
    for index in range(len(problem.sites) if problem.per_site else 1):
        function = spectral_function(
            problem, index, lambda s: [s.acf(reach)[rays], s.noise_variance()]
        )
        acfs, noise = map(
            np.array,
            zip(
                *each(function, list(draws.parameters[chosen.ravel()]), "Summarising", progressbar),
                strict=True,
            ),
        )
        variance = acfs[:, 0, 0]
        signal = np.maximum(variance - noise, 1e-12 * variance)
        ranges = _effective_range(acfs / signal[:, None, None]) * np.hypot(*steps.T)
        values = {
            "variance": variance,
            "noise_share": noise / variance,
            "neighbour_correlation": acfs[:, :, 1] / variance[:, None],
            "effective_range": ranges,
            "anisotropy": ranges[:, 0] / ranges[:, 1],
        }
        dims = ("chain", "draw", "direction")
        parts.append(
            xr.Dataset(
                {
                    name: (dims[: v.ndim + 1], v.reshape(*chosen.shape, *v.shape[1:]))
                    for name, v in values.items()
                }
            )
        )
    found = (
        xr.concat(parts, pd.Index(problem.site_names, name="site", dtype=object))
        if problem.per_site
        else parts[0]
    )
    coords = {
        "chain": draws.dataset["chain"].values,
        "draw": draws.dataset["draw"].values[chosen[0]],
        "direction": list(DIRECTIONS),
    }
    return found.assign_coords(coords).transpose("chain", "draw", ...)


def _effective_range(correlations: Array) -> Array:
    """Where the log correlation, joined by straight lines, last crosses that of `_FADED`."""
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
    draws = Draws(model._plan, idata).dataset
    name, part = first_cepstral(model.spectrum)
    prior, scale = part._own["theta"].value, part._own["prior_scale"]
    theta = draws[name].values.reshape(
        draws.sizes["chain"] * draws.sizes["draw"], -1, len(part.lags)
    )
    scales = np.ones(theta.shape[:2])
    if prior is None:
        prior = part._default_prior(
            "theta", 1.0, {"prior_scale": np.ones(()) if scale.free else scale.value}
        )
        if scale.free:
            key = next(
                n
                for n, (owner, own) in model.spectrum._named().items()
                if owner is part and own == "prior_scale"
            )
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
        at_prior = stats.multivariate_normal(matrix @ mean, (matrix * sd**2) @ matrix.T).logpdf(
            np.zeros(len(matrix))
        )
        gaps = theta @ matrix.T / scales[..., None]

        def log_factor(part_of: Any, gaps: Array = gaps, at_prior: float = at_prior) -> float:
            return sum(
                _log_density_at_zero(gaps[part_of, s], scales[part_of, s]) - at_prior
                for s in range(gaps.shape[1])
            )

        value = log_factor(slice(None))
        halves = [
            log_factor(half)
            for half in np.array_split(np.arange(len(gaps)), 2 * draws.sizes["chain"])
        ]
        rows[hypothesis] = {
            "log_bayes_factor": value,
            "error": stats.sem(halves),
            "probability": special.expit(value),
        }
    if not rows:
        raise InputError(
            f"{part!r} is separable and symmetric already. Fit one that is not, to weigh them."
        )
    return pd.DataFrame(rows).T.rename_axis("hypothesis")


def _log_density_at_zero(values: Array, scales: Array) -> float:
    if len(values) < 5 * (values.shape[1] + 1):
        raise InputError("There are too few draws to estimate a density. Sample more.")
    count = int(np.clip(len(values) // (30 * values.shape[1]), 1, 12)) if np.ptp(scales) else 1
    bins = np.array_split(values[np.argsort(scales)], count)
    logs = [
        stats.multivariate_normal(b.mean(axis=0), np.cov(b.T)).logpdf(np.zeros(b.shape[1]))
        for b in bins
    ]
    return float(special.logsumexp(logs) - np.log(count))
