"""Running chains side by side, so that Ctrl-C stops them and keeps their draws.

On Linux the workers are forked processes, which inherit the compiled density. Elsewhere they are
threads, which contend for the GIL and for OpenBLAS's allocator and so gain less from a core.
"""

import contextlib
import gc
import mmap
import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any

import numpy as np

from ..errors import WorkerDiedError
from ..progress import Bar

# A chain calls this with the steps that it has made, and stops if the answer is True.
Progress = Callable[[int], bool]


def can_fork() -> bool:
    return sys.platform == "linux" and not multiprocessing.current_process().daemon


def _shared_integers(count: int) -> np.ndarray:
    """Zeros, which forked workers can write to."""
    return np.frombuffer(mmap.mmap(-1, 8 * max(count, 1)), dtype="int64")


def run_chains[R](
    chain: Callable[[int, Progress], R], count: int, cores: int, steps: int, bar: Bar
) -> tuple[list[R], bool]:
    """The results of the chains that started, in order, and whether they were interrupted."""
    steps_made = _shared_integers(count)
    stop = _shared_integers(1)
    forked = cores > 1 and can_fork()
    parent = os.getpid()

    def run_share(first: int, pipe: Connection) -> None:
        if forked:
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            gc.freeze()  # a full collection would walk, and so copy, all of PyMC's objects
        results: Any = {}
        try:
            for i in range(first, count, cores):

                def progress(done: int, i: int = i) -> bool:
                    if forked and os.getppid() != parent:
                        os._exit(1)
                    steps_made[i] = done
                    return bool(stop.any())

                if not stop.any():
                    results[i] = chain(i, progress)
        except BaseException as error:
            results = error
        # The pipe is shut once another chain has failed, or Ctrl-C is pressed again.
        with pipe, contextlib.suppress(OSError):
            try:
                pipe.send(results)
            except (pickle.PicklingError, AttributeError, TypeError):
                pipe.send(RuntimeError(f"A chain failed: {results!r}"))

    start: Any = multiprocessing.get_context("fork").Process if forked else threading.Thread
    waiting = []
    workers = []
    finished: dict[int, R] = {}
    try:
        for first in range(cores):
            receiver, sender = multiprocessing.Pipe(duplex=False)
            workers.append(start(target=run_share, args=(first, sender), daemon=True))
            workers[-1].start()
            waiting.append(receiver)
            if forked:
                sender.close()
        while waiting:
            try:
                ready = wait(waiting, timeout=0.2)
                bar.set(int(steps_made.sum()), count * steps)
            except KeyboardInterrupt:
                if stop.any():
                    raise
                stop.fill(1)
                ready = []
            for pipe in ready:
                waiting.remove(pipe)  # type: ignore[arg-type]
                finished |= _received(pipe)
        return [finished[i] for i in sorted(finished)], bool(stop.any())
    finally:
        stop.fill(1)
        for receiver in waiting:
            receiver.close()  # or a thread would wait for ever to send its draws
        for worker in workers:
            if forked and waiting:
                worker.kill()
            worker.join()


def in_parallel[T, R](work: Callable[[T], R], items: Sequence[T], cores: int, bar: Bar) -> list[R]:
    """`work` on every item, side by side."""

    def work_on(number: int, progress: Progress) -> R:
        result = work(items[number])
        progress(1)
        return result

    results, interrupted = run_chains(work_on, len(items), cores, 1, bar)
    if interrupted:
        raise KeyboardInterrupt("Interrupted before any draw was kept.")
    return results


def _received(pipe: Any) -> Any:
    try:
        with pipe:
            results = pipe.recv()
    except (EOFError, OSError):  # The second is for a process that died as it sent its draws.
        raise WorkerDiedError(
            "A chain's process died, perhaps for lack of memory; try cores=1 (--cores 1)."
        ) from None
    if isinstance(results, BaseException):
        raise results
    return results
