"""Progress bars, and the threads and BLAS limits that long work runs under."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Self

from threadpoolctl import ThreadpoolController
from tqdm import tqdm


class Bar:
    """A progress bar on standard error, which appears only if the work lasts a second or two."""

    def __init__(self, label: str, progressbar: bool = True, layout: str | None = None) -> None:
        self.visible = progressbar and not os.environ.get("CEPSTRAL_BAYES_QUIET")
        # In a log file every refresh stays, so refresh seldom.
        live = sys.stderr.isatty() or "ipykernel" in sys.modules
        self._bar = tqdm(
            desc=label,
            disable=not self.visible,
            bar_format=layout,
            delay=1.5,
            leave=not live,
            mininterval=0.2 if live else 5,
        )

    def set(self, done: int, total: int) -> None:
        self._bar.total = total
        self._bar.update(done - self._bar.n)

    def advance(self) -> None:
        self._bar.update()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()


@contextmanager
def waiting(label: str, progressbar: bool = True) -> Iterator[None]:
    """Show the time that passes in work whose length is unknown, such as compiling."""
    done = threading.Event()
    with Bar(label, progressbar, "{desc}: {elapsed}") as bar:

        def tick() -> None:
            while not done.wait(0.5):
                bar.advance()

        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield
        finally:
            done.set()
            clock.join()


class _CompileNotice:
    """The state of the one message that says kernels are being compiled.

    The whole process shares it, since a worker thread may be the first to call a kernel.
    """

    def __init__(self) -> None:
        self.seconds_left = 1.0  # of compiling, before the message is shown
        self.said = False
        self.silencers: list[None] = []  # one for each open `silenced`; a list needs no lock

    def give(self) -> None:
        if self.said or self.silencers or os.environ.get("CEPSTRAL_BAYES_QUIET"):
            return
        self.said = True
        message = "Compiling numerical kernels. This happens once, and takes up to a minute."
        tqdm.write(message, file=sys.stderr)  # above any bar


_compile_notice = _CompileNotice()


@contextmanager
def silenced(silent: bool = True) -> Iterator[None]:
    """If `silent`, no thread says that it is compiling. False leaves things as they are."""
    if silent:
        _compile_notice.silencers.append(None)
    try:
        yield
    finally:
        if silent:
            _compile_notice.silencers.pop()


@contextmanager
def compiling() -> Iterator[None]:
    """Mark a block as compiling. After a second in such blocks in all, tell the user once."""
    timer = threading.Timer(max(_compile_notice.seconds_left, 0.0), _compile_notice.give)
    timer.daemon = True
    start = time.monotonic()
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
        _compile_notice.seconds_left -= time.monotonic() - start


_most_cores: ContextVar[int] = ContextVar("most_cores", default=sys.maxsize)


def available_cores() -> int:
    """The number of cores to use, within any container's quota and any `at_most_cores`."""
    import joblib  # reading a file has no need of it

    return min(joblib.cpu_count(), _most_cores.get())


@contextmanager
def at_most_cores(count: int | None) -> Iterator[None]:
    """Limit every pool of threads or processes, and BLAS. None limits nothing."""
    token = _most_cores.set(count or sys.maxsize)
    try:
        with blas_threads(available_cores() if count else None):
            yield
    finally:
        _most_cores.reset(token)


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, which must be loaded to be seen)

    return ThreadpoolController()


def blas_threads(count: int | None = 1) -> AbstractContextManager[object]:
    """Limit BLAS to `count` threads within a `with` block. None sets no limit.

    Our matrices are so small that BLAS's threads only compete with those that run the chains.
    """
    return _controller().limit(limits=count, user_api="blas")


def each[T, R](
    work: Callable[[T], R],
    items: Sequence[T],
    label: str,
    progressbar: bool = True,
    threads: int = 1,
) -> Iterator[R]:
    """Yield `work(item)` for every item, in order, with a progress bar.

    To save memory, at most twice `threads` results are held at once.
    """
    with Bar(label, progressbar) as bar, blas_threads(), ThreadPoolExecutor(threads) as pool:
        batch = 1 if threads == 1 else 2 * threads
        for start in range(0, len(items), batch):
            part = items[start : start + batch]
            if threads == 1:
                yield from map(work, part)
            else:
                yield from pool.map(work, part)
            bar.set(start + len(part), len(items))
