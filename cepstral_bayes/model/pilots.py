"""Short runs that find coordinates in which a posterior is easy to sample."""

from dataclasses import replace
from typing import Any

import numpy as np
from arviz_stats.base import array_stats

from ..ops.optimise import Peak, climb
from ..progress import Bar
from ..solvers.algebra import Array
from .noise_share import NoiseShare, Shared
from .nuts import Coordinates, Settings, run_nuts
from .target import Target
from .warp import Affine, Block, Density, fit_warp, mismatch

# The mismatches with a standard normal that call for a pilot run, and for a second one: a pilot
# in poor coordinates misses the tails.
_PILOT_ABOVE, _SECOND_ABOVE = 0.2, 2.0
# Each pilot's tree depth. Those after the second run only while the last had too small an ESS.
_DEPTHS, _ENOUGH_ESS = (4, 4, 5, 6, 6), 30
_LARGEST_BLOCK = 150
# A latent field can mix slowly, and its draws are too large to keep them all.
_WANTED_ESS_SHARE, _MOST_THINNING = 0.2, 6


def gaussian_coordinates(
    target: Target,
    function: Density,
    peak: Peak,
    starts: Array,
    cores: int,
    rng: np.random.Generator,
    shown: Any,
    tolerated: float = _PILOT_ABOVE,
) -> Coordinates:
    """Those of the curvature at the peak, or if they misfit more than is `tolerated`, a `Warp`."""
    plain = Affine(peak.point, peak.root)
    misfit = mismatch(function, plain, rng)
    if misfit <= tolerated:
        return plain
    hubs = np.flatnonzero(target.hubs)
    if share := NoiseShare.near(target, function, peak.point):
        function = share.of(function)
        peak = climb(function, share.forward(peak.point), widest=1.0, enough=0.01)
        # First, since it decides how much the data say of all the others.
        hubs = hubs[np.argsort(~np.isin(hubs, share.places), kind="stable")]
    coordinates: Coordinates = Affine(peak.point, peak.root)
    for done, depth in enumerate(_DEPTHS, 1):
        pilot = Settings(250, 40, 2, min(cores, 2), max_treedepth=depth)
        points, gradients = _pilot(function, coordinates, starts, pilot, rng, shown)
        coordinates = fit_warp(points, gradients, hubs)
        if (done > 1 or misfit <= _SECOND_ABOVE) and _least_ess(points, pilot) >= _ENOUGH_ESS:
            break
    return Shared(share, coordinates) if share else coordinates


def latent_coordinates(
    target: Target, starts: Array, settings: Settings, rng: np.random.Generator, shown: Any
) -> tuple[Coordinates, Settings]:
    """Coordinates for counts, and the settings with as much thinning as they need."""
    plain, places = Affine(target.start(), np.full(target.size, 0.3)), target.parameters
    if settings.tune < 200 or not 1 < len(places) <= _LARGEST_BLOCK:
        return plain, settings
    # The field's variance trades against the coefficients, which a diagonal metric cannot see.
    pilot = Settings(300, 200, 2, min(settings.cores, 2), max_treedepth=6)
    points, gradients = _pilot(target.function, plain, starts, pilot, rng, shown, places)
    wanted = np.ceil(_WANTED_ESS_SHARE / (_least_ess(points, pilot) / len(points)))
    thin = int(np.clip(np.nan_to_num(wanted), 1, _MOST_THINNING))
    return Block.fitted(places, points, gradients), replace(settings, thin=thin)


def _least_ess(points: Array, pilot: Settings) -> float:
    draws = points.reshape(pilot.chains, pilot.draws, -1)
    return array_stats.ess(draws, chain_axis=0, draw_axis=1).min()


def _pilot(
    function: Density,
    coordinates: Coordinates,
    starts: Array,
    settings: Settings,
    rng: np.random.Generator,
    shown: Any,
    places: Any = slice(None),
) -> list[Array]:
    """The draws and gradients of a short run, at some coordinates."""

    def record(point: Array, outputs: Any, _: np.random.Generator) -> Array:
        return np.concatenate([point[places], outputs[1][places]])

    with Bar("Learning the posterior's shape", shown) as bar:
        seen = run_nuts(function, coordinates, starts, record, settings, rng, bar)
    if seen.interrupted:
        raise KeyboardInterrupt("Interrupted while tuning, before any draw was made.")
    return np.split(np.concatenate(seen.records), 2, axis=1)
