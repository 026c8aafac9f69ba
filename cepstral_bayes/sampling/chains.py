"""What is asked of a sampler, and what it makes."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..solvers.algebra import Array


@dataclass(frozen=True)
class Settings:
    draws: int
    tune: int
    chains: int
    cores: int
    target_accept: float | None = None  # by default, to suit the coordinates
    max_treedepth: int = 10
    thin: int = 1  # transitions for each draw that is kept


@dataclass
class Chains:
    """What a sampler made, as arrays (chain, draw, ...)."""

    records: Array
    statistics: dict[str, Any] = field(default_factory=dict)
    interrupted: bool = False
    points: Array = field(default_factory=lambda: np.zeros((0, 0, 0)))  # behind the records
    judged: int = 0  # how many points a `Judge` saw

    def without(self, names: Collection[str]) -> "Chains":
        kept = {name: values for name, values in self.statistics.items() if name not in names}
        return replace(self, statistics=kept)


def starting_points(size: int, rng: np.random.Generator) -> Array:
    return rng.uniform(-1, 1, (64, size))


def least_ess(draws: Array) -> float:
    """Of draws (chain, draw, coordinate)."""
    from arviz_stats.base import array_stats

    return array_stats.ess(draws, chain_axis=0, draw_axis=1).min()


def largest_rhat(draws: Array) -> float:
    from arviz_stats.base import array_stats

    return array_stats.rhat(draws, chain_axis=0, draw_axis=1).max()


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
