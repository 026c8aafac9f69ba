"""The tapes that have been recorded of one graph, and how far they are still trusted."""

import os
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import warn
from ...jit.tape import Stage
from .prepared import Prepared
from .recording import Program, record

_NOTICES = {
    Stage.STABILISED_TAPE: (
        "This model's density or its gradient overflowed at a point where PyTensor's own is "
        "finite. PyTensor's more stable form of the model is used instead. Nothing needs mending."
    ),
    Stage.PYTENSOR: (
        "The quick evaluation of this model (its tape) differs from PyTensor's own, so PyTensor's "
        "is used instead, which is much slower. This is a fault of cepstral_bayes: please report "
        "it."
    ),
}


class Tapes:
    """The recordings of one graph, with one for each stage and each set of inputs and shapes."""

    def __init__(self, prepared: Prepared) -> None:
        self.stage = Stage.TAPE
        self._prepared = prepared
        self._recorded: dict[Hashable, Program] = {}
        self._process = os.getpid()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _process=os.getpid())

    def advance_to(self, stage: Stage) -> None:
        if stage <= self.stage:
            return
        self.stage = stage
        # A forked chain hands the news to its parent, whose warnings the user can see and catch.
        if os.getpid() == self._process:
            warn(_NOTICES[stage], UserWarning)

    def program(
        self, point: Array, data: Sequence[Any], varying: Sequence[int]
    ) -> tuple[Stage, Program]:
        """Return a new copy of a program, which has been run at this point.

        Its inputs are the point and the `data` at the positions `varying`. The other data are
        recorded as constants.
        """
        stage = self.stage
        inputs = [point, *(data[i] for i in varying)]
        key = (stage, *varying, *map(np.shape, inputs))
        with np.errstate(all="ignore"):
            if key not in self._recorded:
                graph = self._prepared.graph if stage is Stage.TAPE else self._prepared.stabilised
                positions = [0, *(1 + i for i in varying)]
                self._recorded[key] = record(graph, [point, *data], positions)
                return stage, self._recorded[key].copy()
            program = self._recorded[key].copy()
            for position, value in enumerate(inputs):
                program.load(position, value)
            program.run()
        return stage, program
