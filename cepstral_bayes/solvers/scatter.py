"""The one pass over a complete grid that the window solver needs.

A scatter matrix is the sum, over all positions of a window, of the outer product of the window's
values. Each entry equals the fields' cross-correlation at one lag, minus the products that fall in
a thin frame along the grid's edges. So the pass keeps only the cross-correlation, which is summed
over tiles, and the frame.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import fft

from ..arrays import Array, Cells

LARGEST_WINDOW = 32
TILE = 960  # with its margins, a tile has a size for which the FFT is fast

Block = tuple[slice, slice]
Job = tuple[Block, Callable[[Array], Array]]


@dataclass(frozen=True)
class WindowStatistics:
    """Sufficient statistics of k fields, for windows of up to `LARGEST_WINDOW` cells a side."""

    shape: tuple[int, int]
    cross: Array  # [a, b, h] sums field a at s times field b at s + h
    frame: tuple[Array, ...]  # top, bottom, left and right strips

    def scatter(self, size: int) -> Array:
        """Return the scatter matrices of windows with `size` cells a side, for `window_terms`.

        The shape is (k (k + 1) / 2, `block_length(size)`), with a row for each pair of fields. A
        row holds the eight blocks of the window solver. Blocks that are subtracted have a minus
        sign.
        """
        first, second = np.triu_indices(len(self.cross))
        kinds = list(product((0, 1), repeat=2))
        full = {
            (down, across): np.zeros((len(first), *(size - down, size - across) * 2))
            for down, across in kinds
        }
        top, bottom, left, right = self.frame
        # Each strip is turned so that its edge comes first, and the lags turn with it.
        strips = [top, bottom[:, ::-1], left.swapaxes(1, 2), right[..., ::-1].swapaxes(1, 2)]
        strips = [np.pad(s[:, : 2 * size], [(0, 0), (size, size), (size, size)]) for s in strips]
        for lag in product(range(1 - size, size), repeat=2):
            cut = self._cuts(strips, size, lag)
            for (down, across), matrix in full.items():
                i, j = (
                    np.arange(max(0, -h), min(n, n - h))
                    for h, n in zip(lag, (size - down, size - across), strict=True)
                )
                i = i[:, None]
                j = j[None, :]
                sums = cut(i + down, size - 1 - i, j + across, size - 1 - j)
                matrix[:, i, j, i + lag[0], j + lag[1]] = sums[first, second]
        return np.concatenate(
            [
                part
                for kind in kinds
                for part in _even_and_odd(full[kind[0], kind[1]], (-1) ** sum(kind))
            ],
            axis=1,
        )

    def _cuts(self, strips: list[Array], size: int, lag: tuple[int, ...]) -> Callable[..., Array]:
        """Return a function that gives the cross-correlation at one lag, without the edges.

        The function takes the numbers of lines to cut off the top, bottom, left and right. It
        subtracts those four strips from the total, and adds back the corners, which were subtracted
        twice.
        """
        h, k = lag
        lines = []
        corners = []
        for edge, (deep, along) in enumerate([(h, k), (-h, k), (k, h), (-k, h)]):
            strip = strips[edge]
            end = strip.shape[2] - size
            here = strip[:, size : 2 * size, size:end]
            there = strip[:, size + deep : 2 * size + deep, size + along : end + along]
            sums = (here.transpose(1, 0, 2) @ there.transpose(1, 2, 0)).transpose(1, 2, 0)
            lines.append(_running(sums, 1))
            for part in (slice(size), slice(-1, -size - 1, -1)) if edge < 2 else ():
                corners.append(_running(here[:, None, :, part] * there[None, :, :, part], 2))
        middle = LARGEST_WINDOW - 1
        total = self.cross[:, :, middle + h, middle + k, None, None]

        def cut(*depths: Cells) -> Array:
            edges = sum(line[..., depth] for line, depth in zip(lines, depths, strict=True))
            pairs = product(depths[:2], depths[2:])
            twice = sum(corner[..., i, j] for corner, (i, j) in zip(corners, pairs, strict=True))
            return total - edges + twice

        return cut


def _running(values: Array, axes: int) -> Array:
    """Return cumulative sums along each of the last `axes` axes, starting with a zero."""
    for axis in range(-axes, 0):
        values = np.cumulative_sum(values, axis=axis, include_initial=True)
    return values


def _even_and_odd(matrix: Array, sign: int) -> list[Array]:
    """Split scatter matrices into the blocks that are even and odd under a half turn.

    `matrix` has shape (pairs, height, width, height, width). Each block is symmetrised, multiplied
    by `sign`, and flattened to one row for each pair of fields.
    """
    cells = matrix.shape[1] * matrix.shape[2]
    square = matrix.reshape(len(matrix), cells, cells)
    square = square + square[:, ::-1, ::-1]
    square = sign * (square + square.swapaxes(1, 2)) / 4
    return [
        (square[:, :n, :n] + parity * square[:, :n, ::-1][..., :n]).reshape(len(matrix), -1)
        for parity, n in [(1, (cells + 1) // 2), (-1, cells // 2)]
    ]


@dataclass(frozen=True)
class _TileCorrelation:
    """The cross-correlation of a tile's core with the tile and its margins."""

    core: Block

    def __call__(self, fields: Array) -> Array:
        reach = LARGEST_WINDOW - 1
        mesh = [
            fft.next_fast_len(part.stop - part.start + 2 * reach, real=True) for part in self.core
        ]
        inner = np.zeros_like(fields)
        inner[:, *self.core] = fields[:, *self.core]
        here = fft.rfft2(inner, mesh).conj()
        there = fft.rfft2(fields, mesh)
        lags = np.arange(-reach, reach + 1)
        cross = np.empty((len(fields), len(fields), len(lags), len(lags)))
        for a, b in product(range(len(fields)), repeat=2):
            cross[a, b] = fft.irfft(fft.ifft(here[a] * there[b], axis=0)[lags], mesh[1])[:, lags]
        return cross


def window_statistics(
    shape: tuple[int, int], run: Callable[[Sequence[Job]], Sequence[Array]], tile: int = TILE
) -> WindowStatistics:
    """Make the pass over the grid, tile by tile.

    A job is a block of the grid and a function. `run` must apply each job's function to the fields
    within its block, an array (k, block rows, block cols), and return the results in order.
    """
    reach = LARGEST_WINDOW - 1
    depth = 2 * LARGEST_WINDOW
    whole = slice(None)
    leading = slice(depth)
    trailing = slice(-depth, None)
    jobs: list[Job] = [
        (block, np.array)
        for block in [(leading, whole), (trailing, whole), (whole, leading), (whole, trailing)]
    ]
    for i, j in product(range(0, shape[0], tile), range(0, shape[1], tile)):
        top = max(0, i - reach)
        left = max(0, j - reach)
        block = (slice(top, i + tile + reach), slice(left, j + tile + reach))
        core = (
            slice(i - top, min(i + tile, shape[0]) - top),
            slice(j - left, min(j + tile, shape[1]) - left),
        )
        jobs.append((block, _TileCorrelation(core)))
    top_strip, bottom_strip, left_strip, right_strip, *tiles = run(jobs)
    frame = (top_strip, bottom_strip, left_strip, right_strip)
    return WindowStatistics(shape, np.sum(tiles, axis=0), frame)


def statistics_in_memory(fields: Array) -> WindowStatistics:
    """Compute the `WindowStatistics` of fields (k, rows, cols) that fit in memory."""
    return window_statistics(
        fields.shape[1:], lambda jobs: [run(fields[:, *block]) for block, run in jobs]
    )
