"""What a `random_seed` may be."""

from typing import Any

import numpy as np

from .errors import InputError


def seeded(random_seed: Any) -> tuple[np.random.Generator, int]:
    """A generator, and a plain integer that makes it again."""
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
