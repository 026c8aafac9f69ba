"""Running nutpie's NUTS on a compiled density."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import nutpie
import pyarrow
from nutpie.compiled_pyfunc import from_pyfunc

from ..progress import Bar
from ..solvers.algebra import Array
from .parallel import Progress, run_chains
from .transport import Coordinates, Density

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


@dataclass(frozen=True)
class Settings:
    draws: int
    tune: int
    chains: int
    cores: int
    target_accept: float | None = None  # by default, to suit the coordinates
    max_treedepth: int = 10
    thin: int = 1


@dataclass
class Chains:
    """What a sampler made, as arrays (chain, draw, ...)."""

    records: Array
    statistics: dict[str, Any] = field(default_factory=dict)
    interrupted: bool = False


def run_nuts(
    function: Density,
    coordinates: Coordinates,
    starts: Array,
    record: Callable[[Array, Sequence[Array], np.random.Generator], Array],
    settings: Settings,
    rng: np.random.Generator,
    bar: Bar,
) -> Chains:
    """Sample, keeping `record(point, outputs, rng)` of each draw. Ctrl-C keeps the draws so far."""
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


def gather(chains: Sequence[tuple[Array, dict[str, Any]]], interrupted: bool) -> Chains:
    """Stack chains. After Ctrl-C their lengths differ: keep the largest even block of draws."""
    records, statistics = [chain[0] for chain in chains], [chain[1] for chain in chains]
    lengths = np.array([len(chain) for chain in records], dtype=int)
    if not lengths.any():
        raise KeyboardInterrupt("Interrupted while tuning, before any draw was made.")
    length = max(lengths, key=lambda n: n * (lengths >= n).sum())
    kept = np.flatnonzero(lengths >= length)
    stacked = {
        name: np.stack([statistics[c][name][:length] for c in kept]) for name in statistics[kept[0]]
    }
    stacked = {name: v.astype("int64") if v.dtype.kind == "u" else v for name, v in stacked.items()}
    return Chains(np.stack([records[c][:length] for c in kept]), stacked, interrupted)
