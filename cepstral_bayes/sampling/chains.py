"""What is asked of a sampler, and what it makes."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..progress import Bar
from .parallel import Progress, run_chains


@dataclass(frozen=True)
class SamplerSettings:
    draws: int
    tune: int
    chains: int
    cores: int
    target_accept: float | None = None  # if None, each sampler uses its own default
    max_treedepth: int = 10
    thin: int = 1  # the number of moves that are made for each draw that is kept


class Chain(NamedTuple):
    """One chain's draws, as arrays (draw, ...)."""

    records: Array
    statistics: dict[str, np.ndarray]


@dataclass
class Chains:
    """The draws of all the chains, as arrays (chain, draw, ...).

    A *record* is one vector that holds all that is kept of a draw. `points` holds the sampler's own
    position at each draw, and is empty for a sampler that does not keep it.
    """

    records: Array
    statistics: dict[str, np.ndarray] = field(default_factory=dict)
    interrupted: bool = False
    points: Array = field(default_factory=lambda: np.zeros((0, 0, 0)))  # one for each record

    @property
    def length(self) -> int:
        """The number of draws in each chain."""
        return self.records.shape[1]

    def at(self, draws: slice | np.ndarray) -> "Chains":
        """The same draws of every chain."""
        statistics = {name: values[:, draws] for name, values in self.statistics.items()}
        return Chains(self.records[:, draws], statistics, self.interrupted, self.points[:, draws])

    def last(self, count: int) -> "Chains":
        return self.at(slice(self.length - count, None))

    def followed_by(self, more: "Chains") -> "Chains":
        """Each chain with the further draws that it made."""
        statistics = {
            name: np.concatenate([values, more.statistics[name]], axis=1)
            for name, values in self.statistics.items()
        }
        records = np.concatenate([self.records, more.records], axis=1)
        points = np.concatenate([self.points, more.points], axis=1)
        return Chains(records, statistics, more.interrupted, points)

    def without(self, names: Collection[str]) -> "Chains":
        kept = {name: values for name, values in self.statistics.items() if name not in names}
        return replace(self, statistics=kept)


def starting_points(size: int, rng: np.random.Generator) -> Array:
    return rng.uniform(-1, 1, (64, size))


def least_ess(draws: Array) -> float:
    """The smallest bulk ESS among the coordinates of draws (chain, draw, coordinate)."""
    from arviz_stats.base import array_stats

    return array_stats.ess(draws, chain_axis=0, draw_axis=1).min()


def largest_rhat(draws: Array) -> float:
    from arviz_stats.base import array_stats

    return array_stats.rhat(draws, chain_axis=0, draw_axis=1).max()


def sample_chains(
    chain: Callable[[int, Progress], Chain], settings: SamplerSettings, steps: int, bar: Bar
) -> Chains:
    """Run the chains, and stack their draws.

    After Ctrl-C the chains have different lengths. They are then cut to the common length that
    keeps the most draws in all, and any shorter chain is dropped.
    """
    chains, interrupted = run_chains(chain, settings.chains, settings.cores, steps, bar)
    lengths = np.array([len(chain.records) for chain in chains], dtype=int)
    if not lengths.any():
        raise KeyboardInterrupt("Interrupted while tuning, before any draw was made.")
    length = max(lengths, key=lambda n: n * (lengths >= n).sum())
    kept = [chain for chain in chains if len(chain.records) >= length]
    statistics = {}
    for name in kept[0].statistics:
        values = np.stack([chain.statistics[name][:length] for chain in kept])
        statistics[name] = values.astype("int64") if values.dtype.kind == "u" else values
    return Chains(np.stack([chain.records[:length] for chain in kept]), statistics, interrupted)
