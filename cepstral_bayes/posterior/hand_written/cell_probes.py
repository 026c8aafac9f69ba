"""Finding the cell of a latent field that each element of a term depends on, by moving cells."""

from collections.abc import Callable

import numpy as np

from ...arrays import Array, Cells, Mask

NO_CELL = -1  # The element does not depend on the field.
SEVERAL_CELLS = -2
UNCLEAR = -3  # The element changes so little that some moves are lost in rounding.

# From a field, and the field that any totals are taken from, to some numbers for each element.
Probe = Callable[[Array, Array], Array]


def probed_cells(probe: Probe, shape: tuple[int, int]) -> Cells:
    """Each element's cell as a flat position, or one of the codes above.

    For each bit of the cells' numbers, the cells that have it are moved, and then all the others.
    An element of one cell follows exactly one move of each pair, and these moves spell its cell.
    An element of two cells follows both moves for a bit in which those cells differ.
    """
    rng = np.random.default_rng(0)
    # Small values suit a field that must be positive. Large ones cross a threshold.
    small = rng.uniform(0.01, 0.1, shape)
    large = rng.uniform(2.0, 3.0, shape)
    trials = [
        (start, end, probe(start, start)) for start, end in [(small, small + 0.1), (large, -large)]
    ]

    def follows(moved: Mask) -> Mask:
        changes = [
            _differ(probe(np.where(moved, end, start), start), before)
            for start, end, before in trials
        ]
        return np.any(changes, axis=0)

    numbers = np.arange(np.prod(shape)).reshape(shape)
    depends = follows(np.ones(shape, bool))
    several = _differ(probe(small, 2 * small), probe(small, small)) & ~depends
    unclear = np.zeros(len(depends), bool)
    cells = np.zeros(len(depends), int)
    for bit in range(max(numbers.size - 1, 1).bit_length()):
        has_bit = (numbers >> bit) % 2 == 1
        with_bit = follows(has_bit)
        without_bit = follows(~has_bit)
        several |= with_bit & without_bit
        unclear |= depends != (with_bit | without_bit)
        cells += with_bit * 2**bit
    return np.select([several, unclear, ~depends], [SEVERAL_CELLS, UNCLEAR, NO_CELL], cells)


def _differ(first: Array, second: Array) -> Mask:
    return ~np.isclose(first, second, rtol=1e-13, atol=0, equal_nan=True).all(axis=1)
