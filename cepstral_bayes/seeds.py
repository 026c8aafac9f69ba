"""What a `random_seed` may be."""

from collections.abc import Sequence

import numpy as np

from .errors import InputError

type RandomSeed = (
    int
    | np.integer
    | Sequence[int]
    | np.random.SeedSequence
    | np.random.BitGenerator
    | np.random.Generator
    | None
)


def seeded(random_seed: RandomSeed | np.random.RandomState) -> tuple[np.random.Generator, int]:
    """Return a generator, and a plain integer seed that gives the same generator again."""
    if isinstance(random_seed, np.random.RandomState):
        random_seed = random_seed.randint(2**31)
    if not (isinstance(random_seed, int | np.integer) and 0 <= random_seed < 2**63):
        try:
            random_seed = np.random.default_rng(random_seed).integers(2**62)
        except (TypeError, ValueError):
            raise InputError(
                f"random_seed must be a whole number from 0, or a generator; got {random_seed!r}."
            ) from None
    return np.random.default_rng(random_seed), int(random_seed)
