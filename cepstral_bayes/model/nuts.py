"""Running nutpie's NUTS on a compiled density, in threads."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import nutpie
from nutpie.compiled_pyfunc import from_pyfunc

from ..progress import Bar
from ..solvers.algebra import Array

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


class Coordinates(Protocol):
    """A change of variables under which the posterior is nearer a standard normal."""

    def density(self, function: Callable[[Array], Sequence[Array]], z: Array) -> tuple[float, Array, Array, Sequence[Array]]:
        """The log-density and its gradient in `z`, the point that it stands for, and the outputs there."""


@dataclass(frozen=True)
class Settings:
    draws: int
    tune: int
    chains: int
    cores: int
    target_accept: float = 0.8
    max_treedepth: int = 10


@dataclass
class Chains:
    """What a sampler made, as arrays (chain, draw, ...)."""

    records: Array
    statistics: dict[str, Any] = field(default_factory=dict)
    interrupted: bool = False


def run_nuts(
    function: Callable[[Array], Sequence[Array]],
    coordinates: Coordinates,
    starts: Array,
    record: Callable[[Array, Sequence[Array], np.random.Generator], Array],
    settings: Settings,
    rng: np.random.Generator,
    bar: Bar,
) -> Chains:
    """Sample, keeping `record(point, outputs, rng)` of each draw. Ctrl-C keeps the draws so far."""
    # A draw is one of the points just visited, so its outputs need not be computed again.
    recent: dict[bytes, Any] = {}
    order: deque[bytes] = deque()
    kept = 64 * settings.cores * (starts.shape[1] < 500)

    def log_density(z: Array) -> tuple[float, Array]:
        value, gradient, *found = coordinates.density(function, z)
        if kept:
            order.append(key := z.tobytes())
            recent[key] = found
            if len(order) > kept:
                recent.pop(order.popleft(), None)
        return value, gradient

    def recorder(first: int, second: int, chain: int) -> Callable[[Array], dict[str, Array]]:
        own = np.random.default_rng([first, second, chain])

        def expand(z: Array) -> dict[str, Array]:
            point, outputs = recent.get(z.tobytes()) or coordinates.density(function, z)[2:]
            return {"record": record(point, outputs, own)}

        return expand

    def start(seed: int) -> Array:
        return starts[np.random.default_rng(seed).integers(len(starts))].copy()

    length = len(record(*coordinates.density(function, np.zeros(starts.shape[1]))[2:], np.random.default_rng(0)))
    model = from_pyfunc(
        starts.shape[1], lambda: log_density, recorder, [np.dtype("float64")], [(length,)], ["record"],
        make_initial_point_fn=start,
    )
    tune = max(settings.tune, 1)
    total = settings.chains * (tune + settings.draws)
    sampler = nutpie.sample(
        model, draws=settings.draws, tune=tune, chains=settings.chains, cores=settings.cores,
        seed=int(rng.integers(2**62)), target_accept=settings.target_accept, maxdepth=settings.max_treedepth,
        progress_bar=False, progress_rate=200, blocking=False, return_raw_trace=True,
        progress_callback=(lambda chains: bar.set(sum(c.finished_draws for c in chains), total)) if bar.shown else None,
    )
    interrupted = False
    try:
        trace = sampler.wait()
    except KeyboardInterrupt:
        trace, interrupted = sampler.abort(), True
    except BaseException:
        sampler.cancel()
        raise
    bar.set(total, total)
    records, statistics = [], []
    for drawn, measured in zip(*trace.get_arrow_trace(), strict=True):
        warm = int(measured.column("tuning").to_numpy().sum())
        records.append(drawn.column("record").flatten().to_numpy().reshape(-1, length)[warm:])
        statistics.append({new: measured.column(old).to_numpy()[warm:] for old, new in _STATISTICS.items()})
    return gather(records, statistics, interrupted)


def gather(records: Sequence[Any], statistics: Sequence[dict[str, Any]], interrupted: bool) -> Chains:
    """Stack chains. After Ctrl-C their lengths differ: keep the largest even block of draws."""
    lengths = np.array([len(chain) for chain in records], dtype=int)
    if not lengths.any():
        raise KeyboardInterrupt("Interrupted while tuning, before any draw was made.")
    length = max(lengths, key=lambda n: n * (lengths >= n).sum())
    kept = np.flatnonzero(lengths >= length)
    stacked = {name: np.stack([statistics[c][name][:length] for c in kept]) for name in statistics[kept[0]]}
    stacked = {name: v.astype("int64") if v.dtype.kind == "u" else v for name, v in stacked.items()}
    return Chains(np.stack([records[c][:length] for c in kept]), stacked, interrupted)
