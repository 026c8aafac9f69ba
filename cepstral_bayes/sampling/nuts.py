"""The No-U-Turn sampler, on a taped density in the coordinates of a transport map.

A whole transition runs compiled. It is the multinomial form (Betancourt 2017, arXiv:1701.02434),
with a unit metric, since the map has done a metric's work. It is reversible, so that an exact
density can accept or reject what it proposes, which is why no library's sampler serves here.

A step whose energy error is large is made again in halves, as in WALNUTS (Bou-Rabee and others
2025, arXiv:2506.18746). So a funnel's neck costs time where it would have caused a divergence.
"""

import ctypes
from typing import NamedTuple

import numpy as np
from numba import types

from ..arrays import Array, Cells
from ..errors import InputError
from ..jit.intrinsics import call_back
from ..jit.native import helper, kernel, read_only
from ..jit.tape import TAPE_TYPES, Recordable, execute
from .transport import MAP_TYPES, TransportMap, transport

_DIVERGENT_ENERGY = 1000.0
_DEEPEST = 15  # a whole trajectory is kept, so that any two of its states can be compared
# A fixed step can resonate with a nearly normal posterior, and then misses its U-turns.
_JITTER = 0.15
_LONGEST_STEP = 0.6  # a normal's period is 2 pi, and longer steps would overshoot its U-turn
# A step with a larger energy error is split. A lower limit would split more steps, and a higher one
# would let rough trajectories through.
_STEP_ERROR = 1.0
_MOST_PIECES = 16  # of one step
_MOST_STARTS = 100
# A trajectory is kept in `states` (part, time, coordinate) and `heights` (part, time), whose parts
# are named below. It starts at time 0, and a negative time counts from the end of the array.
_POSITION, _MOMENTUM, _GRADIENT = range(3)
_VALUE, _ENERGY = range(2)
_RECONSIDER = -1  # in place of a call's position: the tape's results are not finite
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)


class State(NamedTuple):
    z: Array
    value: float
    gradient: Array


class Transition(NamedTuple):
    """The statistics have ArviZ's names."""

    state: State
    diverging: bool
    n_steps: int
    tree_depth: int
    reached_max_treedepth: bool
    energy: float
    energy_error: float
    step_size: float
    acceptance_rate: float


class _Step(NamedTuple):
    gradients: int
    pieces: int
    diverged: bool
    is_reversible: bool


class _TreeOutcome(NamedTuple):
    time: int  # of the state that was chosen
    gradients: int
    depth: int
    diverged: bool
    is_too_deep: bool  # whether it ran out of doublings
    acceptance: float  # the mean over the steps; one that was made in pieces counts as 0


@helper
def _turns_back(states: Array, first: int, second: int, direction: int) -> bool:
    """Whether the trajectory makes a U-turn between two times, the second further in `direction`.

    It does if (later position - earlier position)' momentum is negative at either time.
    """
    first_speed = 0.0
    second_speed = 0.0
    for i in range(states.shape[2]):
        separation = direction * (states[_POSITION, second, i] - states[_POSITION, first, i])
        first_speed += separation * states[_MOMENTUM, first, i]
        second_speed += separation * states[_MOMENTUM, second, i]
    return first_speed < 0 or second_speed < 0


@helper
def _leap(
    states: Array,
    heights: Array,
    start: int,
    end: int,
    step: float,
    pieces: int,
    density: tuple[Cells, Cells, Array, Cells, Array, int],
    coordinates: tuple[Array, ...],
) -> bool:
    """Make one step, in this many pieces, from time `start` into time `end`.

    The motion under a standard normal is a rotation, and is exact. Kicks to the momentum m add the
    rest of the gradient. With h = step / pieces, and g the log-density's gradient, a piece is

        m += (g(z) + z) h / 2
        z, m = z cos h + m sin h, m cos h - z sin h
        m += (g(z) + z) h / 2

    Returns whether the energy, m'm / 2 less the log-density, changed by under `_STEP_ERROR`.
    """
    code, indices, memory, results, answer, callback = density
    size = states.shape[2]
    kick = step / pieces / 2
    cosine = np.cos(2 * kick)
    sine = np.sin(2 * kick)
    z = states[_POSITION, end]
    before = start
    for _ in range(pieces):
        for i in range(size):
            origin = states[_POSITION, before, i]
            half = states[_MOMENTUM, before, i] + kick * (states[_GRADIENT, before, i] + origin)
            z[i] = cosine * origin + sine * half
            states[_MOMENTUM, end, i] = cosine * half - sine * origin
        point, log_jacobian = transport(z, z[:0], *coordinates)
        for i in range(size):
            memory[i] = point[i]
        position = execute(code, indices, memory, 0)
        failed = 0
        while position < len(code) and not failed:
            failed = call_back(callback, position)
            position = execute(code, indices, memory, position + 1)
        finite = True
        for i in range(1 + size):
            answer[i] = memory[results[i]]
            finite = finite and -np.inf < answer[i] < np.inf
        if not (failed or finite):
            failed = call_back(callback, _RECONSIDER)
        gradient, _ = transport(z, answer[1:], *coordinates)
        value = np.nan if failed else answer[0] + log_jacobian
        energy = -value
        before = end
        for i in range(size):
            states[_GRADIENT, end, i] = gradient[i]
            states[_MOMENTUM, end, i] += kick * (gradient[i] + z[i])
            energy += states[_MOMENTUM, end, i] * states[_MOMENTUM, end, i] / 2
        heights[_VALUE, end] = value
        heights[_ENERGY, end] = energy
        if not -np.inf < energy < np.inf:
            return False
    return abs(heights[_ENERGY, end] - heights[_ENERGY, start]) < _STEP_ERROR


@helper
def _reversible_step(
    states: Array,
    heights: Array,
    end: int,
    direction: int,
    step: float,
    density: tuple[Cells, Cells, Array, Cells, Array, int],
    coordinates: tuple[Array, ...],
) -> _Step:
    """The integrator: one step into time `end`, in as few pieces as make it accurate.

    If fewer pieces would serve on the way back, the step is not reversible.
    """
    start = end - direction
    pieces = 1
    gradients = 0
    while True:
        gradients += pieces
        accurate = _leap(
            states, heights, start, end, direction * step, pieces, density, coordinates
        )
        if accurate or pieces == _MOST_PIECES:
            break
        pieces *= 2
    if not -np.inf < heights[_ENERGY, end] < heights[_ENERGY, 0] + _DIVERGENT_ENERGY:
        return _Step(gradients, pieces, True, False)
    spare = states.shape[1] // 2
    fewer = pieces // 2
    while fewer > 0:
        gradients += fewer
        if _leap(states, heights, end, spare, -direction * step, fewer, density, coordinates):
            return _Step(gradients, pieces, False, False)
        fewer //= 2
    return _Step(gradients, pieces, False, True)


@helper
def _subtree_turns_back(states: Array, end: int, count: int, direction: int) -> bool:
    """The stopping rule for each subtree that ends at time `end`, after `count` new steps.

    It looks at the subtree's ends, and across the join of its halves.
    """
    span = 2
    while count % span == 0:
        first = end - direction * (span - 1)
        middle = end - direction * (span // 2)
        if _halves_turn_back(states, first, middle, end, direction):
            return True
        span *= 2
    return False


@helper
def _halves_turn_back(states: Array, first: int, middle: int, last: int, direction: int) -> bool:
    """For a tree from time `first` to `last`, whose first half ends at `middle`."""
    return (
        _turns_back(states, first, last, direction)
        or _turns_back(states, first, middle + direction, direction)
        or _turns_back(states, middle, last, direction)
    )


@helper
def _proposal(heights: Array, edge: int, length: int, direction: int, weight: float) -> int:
    """Choose one of the `length` states past `edge`, and return its time.

    A state's odds are exp(energy at time 0 - its energy). The chosen state is the first at which
    their running sum reaches `weight`, which is a uniform share of their total.
    """
    time = edge
    for _ in range(length):
        time += direction
        weight -= np.exp(heights[_ENERGY, 0] - heights[_ENERGY, time])
        if not weight > 0:
            break
    return time


@kernel(
    *(types.float64[:, :, ::1], types.float64[:, ::1], types.float64, read_only(2)),
    *(*TAPE_TYPES, read_only(1, types.int64), types.float64[::1], types.int64),
    types.Tuple(MAP_TYPES),
)
def _transition(
    states: Array,
    heights: Array,
    step: float,
    uniforms: Array,
    code: Cells,
    indices: Cells,
    memory: Array,
    results: Cells,
    answer: Array,
    callback: int,
    coordinates: tuple[Array, ...],
) -> _TreeOutcome:
    """Double the trajectory from the state at time 0, until a stopping rule ends it.

    Each row of three `uniforms` allows one doubling: they choose its direction, whether the
    proposal moves into the new half, and which of its states is proposed.
    """
    density = (code, indices, memory, results, answer, callback)
    earliest = 0
    latest = 0
    chosen = 0
    total_weight = 1.0
    steps = 0
    gradients = 0
    accepted = 0.0
    # Pieces count towards the longest trajectory, by a rule that is the same from any start.
    most_gradients = 1 << len(uniforms)
    on_entering = 0
    for depth in range(len(uniforms)):
        direction = 1 if uniforms[depth, 0] < 0.5 else -1
        edge = latest if direction > 0 else earliest
        far_edge = earliest if direction > 0 else latest
        length = 1 << depth
        weight = 0.0
        for count in range(1, length + 1):
            now = edge + direction * count
            made = _reversible_step(states, heights, now, direction, step, density, coordinates)
            steps += 1
            gradients += made.gradients
            if not made.is_reversible:
                return _TreeOutcome(
                    chosen, gradients, depth, made.diverged, False, accepted / steps
                )
            odds = np.exp(heights[_ENERGY, 0] - heights[_ENERGY, now])
            weight += odds
            if made.pieces == 1:
                accepted += odds if odds < 1.0 else 1.0
            if count == 1:
                on_entering = gradients
            is_too_long = gradients - on_entering >= most_gradients
            if is_too_long or _subtree_turns_back(states, now, count, direction):
                return _TreeOutcome(chosen, gradients, depth, False, is_too_long, accepted / steps)
        if uniforms[depth, 1] * total_weight < weight:
            chosen = _proposal(heights, edge, length, direction, uniforms[depth, 2] * weight)
        total_weight += weight
        end = edge + direction * length
        if direction > 0:
            latest = end
        else:
            earliest = end
        turns_back = _halves_turn_back(states, far_edge, edge, end, direction)
        if turns_back or gradients >= most_gradients:
            return _TreeOutcome(
                chosen, gradients, depth + 1, False, not turns_back, accepted / steps
            )
    return _TreeOutcome(chosen, gradients, len(uniforms), False, True, accepted / steps)


def _frozen(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view


class Nuts:
    """One chain's sampler. A `StepTuner` sets its step size."""

    def __init__(
        self,
        function: Recordable,
        coordinates: TransportMap,
        max_treedepth: int,
        rng: np.random.Generator,
    ) -> None:
        self._function = function
        self._coordinates = coordinates
        self._rng = rng
        size = coordinates.size
        self._depth = min(max_treedepth, _DEEPEST)
        self.step_size = min(size**-0.25, _LONGEST_STEP)
        self._states = np.empty((3, 2 * 2**self._depth, size))
        self._heights = np.empty((2, 2 * 2**self._depth))
        self._density = function.taped(coordinates.point(np.zeros(size)))
        self._answer = np.empty(1 + size)  # the density's value, then its gradient
        self._map = tuple(_frozen(array) for array in coordinates)
        self._error: BaseException | None = None
        self._callback = _CALLBACK(self._call)
        self._address = ctypes.cast(self._callback, ctypes.c_void_p).value

    def _call(self, position: int) -> int:
        """Run the part of the density that the tape leaves to Python.

        Returns 1 if the density has no value here, and otherwise 0. No exception can pass through a
        kernel, so an unexpected one is kept, and `transition` raises it.
        """
        try:
            if position == _RECONSIDER:
                self._density.reconsider(self._answer)
            else:
                self._density.call(position)
        except (np.linalg.LinAlgError, ArithmeticError):
            return 1
        except BaseException as error:
            self._error = error
            return 1
        return 0

    def start(self) -> State:
        size = self._coordinates.size
        for attempt in range(_MOST_STARTS):
            z = self._rng.uniform(-1, 1, size) * 0.9**attempt
            evaluation = self._coordinates.density(self._function, z)
            if evaluation.finite:
                return State(z, evaluation.value, evaluation.gradient)
        raise InputError("The log-density is not finite near its mode. Check the priors' units.")

    def transition(self, state: State) -> Transition:
        states = self._states
        heights = self._heights
        rng = self._rng
        momentum = rng.standard_normal(len(state.z))
        uniforms = rng.random((self._depth + 1, 3))
        step = self.step_size * (1 + _JITTER * (2 * uniforms[0, 0] - 1))
        states[:, 0] = state.z, momentum, state.gradient
        start_energy = momentum @ momentum / 2 - state.value
        heights[:, 0] = state.value, start_energy
        density = (*self._density.tape, self._density.results, self._answer, self._address)
        outcome = _transition(states, heights, step, uniforms[1:], *density, self._map)
        if self._error is not None:
            raise self._error
        z, _, gradient = states[:, outcome.time].copy()
        value, energy = heights[:, outcome.time].tolist()
        return Transition(
            state=State(z, value, gradient),
            diverging=outcome.diverged,
            n_steps=outcome.gradients,
            tree_depth=outcome.depth,
            reached_max_treedepth=outcome.is_too_deep,
            energy=energy,
            energy_error=energy - start_energy,
            step_size=step,
            acceptance_rate=outcome.acceptance,
        )


def prepare(function: Recordable, coordinates: TransportMap) -> None:
    """Load the kernel and record the tape, once for all the workers that are forked afterwards."""
    Nuts(function, coordinates, 1, np.random.default_rng(0))
    _transition.linked()


class StepTuner:
    """Robbins and Monro's search for the step size that has the wanted acceptance.

    After the t-th draw, the log step size grows by 2 (acceptance - wanted) / √t, up to a limit.
    `settle` then takes the mean of the later half of those logs.
    """

    def __init__(self, nuts: Nuts, wanted: float) -> None:
        self._nuts = nuts
        self._wanted = wanted
        self._logs = [np.log(nuts.step_size)]

    def learn(self, acceptance: float) -> None:
        gain = 2.0 / np.sqrt(len(self._logs))
        change = gain * (acceptance - self._wanted)
        self._logs.append(min(self._logs[-1] + change, np.log(_LONGEST_STEP)))
        self._nuts.step_size = np.exp(self._logs[-1])

    def settle(self) -> None:
        self._nuts.step_size = np.exp(np.mean(self._logs[len(self._logs) // 2 :]))
