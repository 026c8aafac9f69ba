"""Running independent fits: in this process, in local workers, or on a Dask client."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import Any, Protocol

import cloudpickle

from .errors import WorkerDiedError, require_count, warn_of_no_effect
from .progress import Bar, available_cores
from .sampling.parallel import can_fork

_MOST_WORKERS = 1000


class DaskClient(Protocol):
    """The part of `distributed.Client` that is used here. Dask is an optional dependency."""

    @property
    def loop(self) -> object: ...

    @property
    def submit(self) -> Callable[..., Any]: ...

    @property
    def cancel(self) -> Callable[..., object]: ...


def _run(work: bytes, job: bytes) -> Any:
    """Unpickle and run one job. The work is pickled apart, so waiting jobs share one copy."""
    return cloudpickle.loads(work)(cloudpickle.loads(job))


def _start_worker(parent: int) -> None:
    """Make a worker ignore Ctrl-C, which the parent handles, and exit if the parent dies."""

    def leave_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=leave_with_parent, daemon=True).start()


def completed[T, R](
    work: Callable[[T], R],
    jobs: Sequence[T],
    workers: int | None,
    client: DaskClient | None,
    label: str,
    progressbar: bool,
) -> Iterator[tuple[int, R]]:
    """Run `work` on every job, and yield each job's position and result as it finishes."""
    if workers is not None:
        require_count("workers", workers, 1, _MOST_WORKERS)
    if workers is not None and client is not None:
        warn_of_no_effect("workers", "it counts local processes, which a client replaces")
    count = min(workers or available_cores(), len(jobs))
    if client is not None:
        results = _on_dask(work, jobs, client)
    elif count > 1:
        results = _locally(work, jobs, count)
    else:
        results = enumerate(map(work, jobs))
    with Bar(label, progressbar) as bar:
        for done, result in enumerate(results, 1):
            bar.set(done, len(jobs))
            yield result


def _locally(
    work: Callable[..., Any], jobs: Sequence[object], count: int
) -> Iterator[tuple[int, Any]]:
    # The first job compiles here, so that forked workers inherit its functions.
    yield 0, work(jobs[0])
    pool: futures.Executor = futures.ThreadPoolExecutor(count)
    if can_fork():
        pool = futures.ProcessPoolExecutor(
            count, multiprocessing.get_context("fork"), _start_worker, (os.getpid(),)
        )
    try:
        pickled = cloudpickle.dumps(work)
        pending = {
            pool.submit(_run, pickled, cloudpickle.dumps(jobs[i])): i for i in range(1, len(jobs))
        }
        for future in futures.as_completed(pending):
            yield pending[future], future.result()
    except futures.BrokenExecutor:
        raise WorkerDiedError(
            "A worker's process died, perhaps for lack of memory; try workers=1 (--workers 1)."
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)


def _on_dask(
    work: Callable[..., Any], jobs: Sequence[object], client: DaskClient
) -> Iterator[tuple[int, Any]]:
    from distributed import KilledWorker, as_completed

    pickled = cloudpickle.dumps(work)
    pending = {
        client.submit(_run, pickled, cloudpickle.dumps(job), pure=False): i
        for i, job in enumerate(jobs)
    }
    try:
        for future in as_completed(pending, loop=client.loop):
            yield pending[future], future.result()
    except KilledWorker as error:
        raise WorkerDiedError(
            "Dask's workers died on one fit, perhaps for lack of memory; give each of them more."
        ) from error
    finally:
        client.cancel(list(pending))
