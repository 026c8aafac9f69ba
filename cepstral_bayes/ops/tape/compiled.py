"""A density compiled by Numba, for work on long arrays.

Compiling takes up to a minute for each form of model. It fuses loops, and is then several times as
fast as a tape on a torus's thousands of frequencies.
"""

import pickle
from collections.abc import Sequence

import pytensor

from ...arrays import Array
from ...caches import discard_truncated
from ...jit.tape import Stage
from ...progress import compiling
from ..base import Tensor
from ..numba_backend import compile_without_gil
from .function import Differentiated
from .prepared import PreparedDensity


class _Compiled(PreparedDensity):
    """A density that Numba compiles, or loads from its cache, at the first call."""

    def __init__(self, inputs: list[Tensor], outputs: Sequence[Tensor]) -> None:
        super().__init__(inputs, outputs)
        self._run = compile_without_gil(self._inputs, self._as_pymc_differentiates())
        self._ready = False

    def __call__(self, *arguments: Array) -> Sequence[Array]:
        if self._ready:
            return self._run(*arguments)
        with compiling():
            try:
                outputs = self._run(*arguments)
            except (EOFError, pickle.UnpicklingError):
                discard_truncated(pytensor.config.base_compiledir / "numba")
                outputs = self._run(*arguments)
        self._ready = True
        return outputs


class CompiledDensity(Differentiated):
    """A `Differentiated` that runs PyTensor's own compiled code, so it has no tape to verify."""

    _kind = _Compiled
    _prepared: _Compiled

    @property
    def stage(self) -> Stage:
        return Stage.PYTENSOR

    def _by_pytensor(self, point: Array) -> Sequence[Array]:
        return self._prepared(point, *self._values)
