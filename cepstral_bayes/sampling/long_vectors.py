"""nutpie's NUTS, for thousands of coordinates such as a latent field's.

They are too many for a transport map, so nutpie learns a scale for each while it tunes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..progress import Bar
from ..solvers.algebra import Array
from .chains import Chains, Settings, gather, least_ess
from .parallel import Progress, run_chains
from .transport import Density, root_between

# nutpie's names for the sampler's statistics, and ArviZ's.
_STATISTICS = {
    "diverging": "diverging",
    "n_steps": "n_steps",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "energy": "energy",
    "energy_error": "energy_error",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
    "logp": "lp",
}
# For a longer vector, remembering every step costs more than one further evaluation.
_MOST_REMEMBERED = 500
LARGEST_BLOCK = 150
# Very many coordinates can mix slowly, and their draws are too large to keep them all.
_WANTED_ESS_SHARE, _MOST_THINNING = 0.2, 6


@dataclass(frozen=True)
class Scaled:
    """point = centre + scale * z."""

    centre: Array
    scale: float

    def density(self, function: Density, z: Array) -> tuple[float, Array, Array, Sequence[Array]]:
        point = self.centre + self.scale * z
        outputs = function(point)
        return float(outputs[0]), outputs[1] * self.scale, point, outputs


@dataclass(frozen=True)
class Block:
    """An affine change of a few coordinates among very many."""

    places: np.ndarray
    centre: Array
    root: Array

    @classmethod
    def fitted(cls, places: np.ndarray, values: Array, gradients: Array) -> "Block":
        centre = values.mean(axis=0)
        return cls(places, centre, root_between(values - centre, gradients))

    def density(self, function: Density, z: Array) -> tuple[float, Array, Array, Sequence[Array]]:
        point = z.copy()
        point[self.places] = self.centre + self.root @ z[self.places]
        outputs = function(point)
        gradient = outputs[1].copy()
        gradient[self.places] = gradient[self.places] @ self.root
        return float(outputs[0]), gradient, point, outputs


def run_nutpie(
    function: Density,
    coordinates: Scaled | Block,
    starts: Array,
    record: Callable[[Array, Sequence[Array], np.random.Generator], Array],
    settings: Settings,
    rng: np.random.Generator,
    bar: Bar,
) -> Chains:
    """Sample, keeping `record(point, outputs, rng)` of each draw. Ctrl-C keeps the draws so far."""
    import nutpie  # slow to import, and only these models need it
    import pyarrow
    from nutpie.compiled_pyfunc import from_pyfunc

    size, tune = starts.shape[1], max(settings.tune, 1)
    thin = settings.thin
    generators = rng.spawn(settings.chains)

    def chain(number: int, progress: Progress) -> tuple[Array, dict[str, Any]]:
        own, steps = generators[number], 0
        records: list[Array] = []
        # A draw is one of the points just visited, so its outputs need not be computed again.
        visited: dict[bytes, Any] = {}

        def log_density(z: Array) -> tuple[float, Array]:
            value, gradient, *found = coordinates.density(function, z)
            if size < _MOST_REMEMBERED and len(visited) < 64:
                visited[z.tobytes()] = found
            return value, gradient

        def expand(z: Array) -> dict[str, Array]:
            nonlocal steps
            steps += 1
            found = visited.get(z.tobytes())
            visited.clear()
            if steps > tune and (steps - tune) % thin == 0:
                point, outputs = found or coordinates.density(function, z)[2:]
                records.append(record(point, outputs, own))
            return {"unused": np.zeros(1)}

        def start(_: int) -> Array:
            return starts[own.integers(len(starts))].copy()

        expanded = lambda *_: expand, [np.dtype("float64")], [(1,)], ["unused"]
        model = from_pyfunc(size, lambda: log_density, *expanded, make_initial_point_fn=start)
        sampler = nutpie.sample(
            model,
            draws=settings.draws * thin,
            tune=tune,
            chains=1,
            cores=1,
            seed=int(own.integers(2**62)),
            target_accept=settings.target_accept or 0.8,
            maxdepth=settings.max_treedepth,
            progress_bar=False,
            blocking=False,
            return_raw_trace=True,
        )
        trace = None
        while trace is None:
            try:
                trace = sampler.wait(timeout=0.2)
            except TimeoutError:
                trace = sampler.abort() if progress(steps) else None
        progress(steps)
        measured = trace.get_arrow_trace()[1][0]
        columns = {
            new: np.array(pyarrow.array(measured.column(old)))[tune:]
            for old, new in _STATISTICS.items()
        }
        count = min(len(records), len(columns["diverging"]) // thin)
        statistics = {}
        for name, values in columns.items():
            runs = values[: count * thin].reshape(count, thin)
            # A thinned draw answers for the work and the divergences of those dropped before it.
            whole = {"diverging": runs.any(axis=1), "n_steps": runs.sum(axis=1)}
            statistics[name] = whole.get(name, runs[:, -1])
        return np.array(records[:count]), statistics

    length = tune + settings.draws * thin
    return gather(*run_chains(chain, settings.chains, settings.cores, length, bar))


def block_coordinates(
    function: Density,
    centre: Array,
    places: np.ndarray,
    starts: Array,
    settings: Settings,
    rng: np.random.Generator,
    shown: Any,
) -> tuple[Scaled | Block, Settings]:
    """For a few correlated `places` among very many; and settings with the thinning they need."""
    settings = replace(settings, target_accept=settings.target_accept or 0.9)
    plain = Scaled(centre, 0.3)
    if settings.tune < 200 or not 1 < len(places) <= LARGEST_BLOCK:
        return plain, settings
    pilot = Settings(300, 200, 2, min(settings.cores, 2), max_treedepth=6)

    def record(point: Array, outputs: Any, _: np.random.Generator) -> Array:
        return np.concatenate([point[places], outputs[1][places]])

    with Bar("Learning the posterior's shape", shown) as bar:
        seen = run_nutpie(function, plain, starts, record, pilot, rng, bar)
    if seen.interrupted:
        raise KeyboardInterrupt("Interrupted while tuning, before any draw was made.")
    points, gradients = np.split(np.concatenate(seen.records), 2, axis=1)
    ess_share = least_ess(seen.records[..., : len(places)]) / len(points)
    wanted = np.ceil(_WANTED_ESS_SHARE / ess_share)
    thin = int(np.clip(np.nan_to_num(wanted), 1, _MOST_THINNING))
    return Block.fitted(places, points, gradients), replace(settings, thin=thin)
