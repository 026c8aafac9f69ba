"""Verifying, after a fit, the variance that a hand-written field's default priors assumed."""

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import graph_replace
from pytensor.graph.traversal import ancestors

from ..distributions.gaussian import FieldParameters, assumed_variance, current_value
from ..distributions.latent import LatentFieldInfo, latent_fields
from ..errors import InputError, warn
from ..inference.accuracy import spread
from ..posterior.graphs import by_draw, log_density_given_parents

# A default prior whose variance is wrong by this factor has its centre 1.7 sds from the truth.
_MOST_MISFIT = 30.0
# With less precision than this, a value's own noise has an sd of over 10 in the field's units.
_LEAST_PRECISION = 0.01
_DRAWS_CHECKED = 12


def verify_default_scales(model: pm.Model, idata: xr.DataTree) -> dict[str, float]:
    """Warn if the draws contradict the variance to which a field's default priors were scaled.

    Returns the assumed variances, as entries for the fit's `attrs`.
    """
    draws = idata["posterior"].to_dataset()
    some = spread(draws.sizes["chain"] * draws.sizes["draw"], _DRAWS_CHECKED)
    attrs = {}
    for field in model.observed_RVs:
        assumed = assumed_variance(field)
        if assumed is None:
            continue
        attrs[f"prior_variance_{field.name}"] = assumed
        try:
            mean = by_draw(model, draws, FieldParameters.of(field).mu)
        except InputError:  # var_names left out its parameters
            continue
        data = current_value(model.rvs_to_values[field])
        found = float(np.median([np.nanvar(data - mean(i)) for i in some]))
        if found > 0 and max(assumed / found, found / assumed) > _MOST_MISFIT:
            _warn_of_scale(
                field.name, assumed, f"its residuals in this fit have {found:.3g}", found
            )
    for latent in latent_fields(model):
        if not latent.has_default_scale:
            continue
        attrs[f"prior_variance_{latent.name}"] = 1.0
        precision = _precision_of_one_value(model, latent, draws, some)
        if 0 < precision < _LEAST_PRECISION:
            noise = f"in its units each observed value has noise of variance {1 / precision:.3g}"
            _warn_of_scale(latent.name, 1.0, noise, 1 / precision)
    return attrs


def _precision_of_one_value(
    model: pm.Model, latent: LatentFieldInfo, draws: xr.Dataset, some: np.ndarray
) -> float:
    """The log-likelihood's curvature in the latent field, per observed value; NaN if unknown.

    For the log-likelihood l of n continuous values, the field s and random signs e, it is

        (2 l(s) - l(s + e) - l(s - e)) / n,

    at its median over the draws `some`. If the values are the field plus normal noise, this is the
    noise's precision. Discrete values are left out, because their links have no units.
    """
    signs = np.random.default_rng(0).choice([-1.0, 1.0], latent.shape)
    changes = []
    count = 0
    for variable in model.observed_RVs:
        if not variable.dtype.startswith("float") or latent.signal not in ancestors([variable]):
            continue
        data = model.rvs_to_values[variable]
        for step, weight in [(-1, -1), (0, 2), (1, -1)]:
            moved = graph_replace(variable, {latent.signal: latent.signal + step * signs})
            changes.append(weight * log_density_given_parents(model, moved, data).sum())
        count += np.size(current_value(data))
    if not changes:
        return np.nan
    try:
        second_difference = by_draw(model, draws, sum(changes))
    except InputError:  # var_names left out its parameters
        return np.nan
    return float(np.median([second_difference(i) for i in some])) / count


def _warn_of_scale(name: str, assumed: float, finding: str, variance: float) -> None:
    warn(
        f"The default priors of {name}'s spectrum were scaled to a variance of {assumed:.3g}, but "
        f"{finding}. So those priors may distort the field. Give your own, such as cb.Cepstral(0, "
        f'cb.Prior("Normal", mu={np.log(variance):.1f}, sigma=2)) and '
        f'cb.Nugget(cb.Prior("HalfNormal", sigma={np.sqrt(variance):.2g})).',
        UserWarning,
    )
