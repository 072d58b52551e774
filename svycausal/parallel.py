"""Repeated work: spread over joblib's workers, with a progress bar when it lasts."""

import math
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from threading import Lock
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from svycausal.errors import SvyCausalError

S = TypeVar("S")
T = TypeVar("T")

SECONDS_BEFORE_BAR = 2.0
BATCHES_PER_WORKER = 4
MOST_THREADS = 4  # each needs memory for its own arrays


def progress(items: Iterable[T], label: str, total: int | None = None) -> Iterable[T]:
    """Show a bar on a terminal or in a notebook once the loop has run for a while."""
    if not (_in_notebook() or _on_terminal()):
        return items
    from tqdm import tqdm  # the text bar, since the notebook one needs ipywidgets

    return tqdm(items, desc=label, total=total, delay=SECONDS_BEFORE_BAR, leave=False)


def repeat(task: Callable[[int], T], count: int, label: str, n_jobs: int | None) -> list[T]:
    """Return `[task(0), ..., task(count - 1)]`, computed by `n_jobs` workers.

    A task depends on its number alone, not on its worker. `label` names the progress bar.
    """
    workers = worker_count(n_jobs)
    if workers == 1:
        return [task(number) for number in progress(range(count), label)]
    from joblib import Parallel, delayed

    # Few large batches, because each one carries the data to its worker.
    batch_size = math.ceil(count / (workers * BATCHES_PER_WORKER))
    batches = [
        range(start, min(start + batch_size, count)) for start in range(0, count, batch_size)
    ]
    try:
        pool = Parallel(workers, return_as="generator")
    except ValueError:  # the multiprocessing backend, which cannot send closures either
        pool = Parallel(workers, backend="loky", return_as="generator")
    finished_batches = pool(delayed(_run_batch)(task, batch) for batch in batches)
    values = (value for batch in finished_batches for value in batch)
    return list(progress(values, label, count))


def in_threads(task: Callable[[S], T], items: Iterable[S], threads: int) -> Iterator[T]:
    """Yield `task(item)` for each item in order, computed by some threads.

    It suits work on large arrays, during which NumPy lets other threads run. An error or an
    interrupt waits only for the tasks that have begun.
    """
    if threads == 1:
        yield from map(task, items)
        return
    with _ONE_BLAS_THREAD:
        pool = ThreadPoolExecutor(threads)
        try:
            yield from pool.map(task, items)
        finally:
            pool.shutdown(cancel_futures=True)


class _OneBlasThread:
    """Hold the matrix library to one thread, since its own would only compete with ours.

    The limit is the whole process's, so the last caller to leave lifts it.
    """

    def __init__(self) -> None:
        self._lock = Lock()
        self._callers = 0
        self._libraries: ThreadpoolController | None = None
        self._limit = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._callers:
                self._libraries = self._libraries or ThreadpoolController()
                self._limit.enter_context(self._libraries.limit(limits=1, user_api="blas"))
            self._callers += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limit.close()


_ONE_BLAS_THREAD = _OneBlasThread()


def thread_count(n_jobs: int | None) -> int:
    """Return the threads to use: one if the user set the count of workers, or else a few cores."""
    if n_jobs is not None or worker_count(n_jobs) > 1:
        return 1
    has_affinity = hasattr(os, "sched_getaffinity")  # which knows a cluster job's own cores
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    return min(cores, MOST_THREADS)


def _run_batch(task: Callable[[int], T], numbers: range) -> list[T]:
    return [task(number) for number in numbers]


def worker_count(n_jobs: int | None) -> int:
    """Return the count of workers that `n_jobs` means. None defers to joblib's configuration."""
    if n_jobs is None and "joblib" not in sys.modules:
        return 1  # nobody can have configured a backend
    if n_jobs is not None and (not hasattr(n_jobs, "__index__") or n_jobs == 0):
        raise SvyCausalError(f"n_jobs={n_jobs!r} must be a count of workers, or -1 for all cores.")
    from joblib import effective_n_jobs

    return effective_n_jobs(n_jobs)


def _on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def _in_notebook() -> bool:
    if "IPython" not in sys.modules:
        return False
    return hasattr(sys.modules["IPython"].get_ipython(), "kernel")
