"""Apply one piece of work to many jobs, in order: here, in processes, or on any executor."""

from __future__ import annotations

import functools
import gc
import itertools
import multiprocessing
import os
import sys
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from obspy_hypoloc.exceptions import HypolocError, SettingsError, require_count

THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS")
_lock = threading.Lock()
#: A limit for each caller that is inside `one_thread`. Only the first is a real one.
_limits: list[Any] = []


def available_cores() -> int:
    """Those that this process may use, which under a batch system is not all of them."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def own_cores() -> int:
    """Those that this process may fill with threads. A worker leaves the rest to the others."""
    return available_cores() if multiprocessing.parent_process() is None else 1


@contextmanager
def one_thread() -> Iterator[None]:
    """Our matrices are too small to gain from threads, whose sums would also vary in order."""
    if all(os.environ.get(name) == "1" for name in THREAD_VARIABLES):
        yield
        return
    with _lock:
        _limits.append(None if _limits else _controller().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            if limit := _limits.pop():
                limit.restore_original_limits()


@functools.cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


Job = TypeVar("Job")
Result = TypeVar("Result")

_JOBS_PER_WORKER = 3
# Starting processes is not worth it for work that ends sooner.
_PATIENCE_S = 0.3
# A worker of a long-lived executor forgets all but this many pieces of work.
_REMEMBERED = 4
#: The work that this process has been given, by a name that is the same in every process.
_work: dict[str, Callable[[Any], Any]] = {}


@dataclass(frozen=True)
class Workers:
    """Where jobs run. With no `count`, on every core."""

    count: int | None = 1
    executor: Executor | None = None
    #: Whether new processes may import the main script again, which a bare script cannot bear.
    may_spawn: bool = False

    def __post_init__(self) -> None:
        if self.count is not None:
            require_count("workers", self.count)
        if self.executor is not None and not isinstance(self.executor, Executor):
            raise SettingsError(
                f"executor must be a concurrent.futures.Executor, not {self.executor!r}"
            )

    def map(self, work: Callable[[Job], Result], jobs: Iterable[Job]) -> Iterator[Result]:
        """Holds only a few jobs for each worker, and sends each worker `work` only once."""
        name, jobs = uuid.uuid4().hex, iter(jobs)
        _work[name] = work  # Threads and forked processes find it here.
        try:
            if self.executor is not None:
                count = (
                    self.count or getattr(self.executor, "_max_workers", None) or available_cores()
                )
                yield from _submitted(self.executor, name, work, jobs, count)
            else:
                yield from self._locally(name, work, jobs)
        except BrokenExecutor as error:
            raise HypolocError(f"a worker died, perhaps for lack of memory ({error})") from error
        finally:
            _work.pop(name, None)

    def _locally(
        self, name: str, work: Callable[[Job], Result], jobs: Iterator[Job]
    ) -> Iterator[Result]:
        forks = sys.platform == "linux"
        can_start = (forks or self.may_spawn) and not multiprocessing.current_process().daemon
        count, first_done = self.count or (available_cores() if can_start else 1), None
        # The first job loads the kernels and builds the tables, once for all workers.
        with one_thread():
            for job in jobs:
                yield work(job)
                first_done = first_done or time.monotonic()
                if count > 1 and (self.count or time.monotonic() - first_done > _PATIENCE_S):
                    break
            ahead = list(itertools.islice(jobs, count))
            if len(ahead) < 2:
                yield from map(work, ahead)
                return
            context = multiprocessing.get_context("fork" if forks else "spawn")
            with ProcessPoolExecutor(len(ahead), context, _start_worker, (os.getpid(),)) as pool:
                yield from _submitted(pool, name, work, itertools.chain(ahead, jobs), len(ahead))


def _submitted(
    executor: Executor, name: str, work: Callable[[Job], Result], jobs: Iterator[Job], count: int
) -> Iterator[Result]:
    """A worker that lacks the work says so, and only then gets the job again along with it."""
    pending: deque[list[Any]] = deque()
    try:
        while True:
            for job in itertools.islice(jobs, count * _JOBS_PER_WORKER - len(pending)):
                pending.append([executor.submit(_run, name, None, job), job])
            if not pending:
                return
            for entry in pending:
                if _lacked_work(entry[0]):
                    entry[0] = executor.submit(_run, name, work, entry[1])
            head: Future[list[Result]] = pending[0][0]
            if not head.done():
                wait(
                    [future for future, _ in pending if not future.done() or future is head],
                    return_when="FIRST_COMPLETED",
                )
            elif not _lacked_work(head):
                pending.popleft()
                yield head.result()[0]
    finally:
        for future, _ in pending:
            future.cancel()


def _lacked_work(future: Future[list[Any]]) -> bool:
    return (
        future.done() and not future.cancelled() and not future.exception() and not future.result()
    )


def _run(name: str, work: Callable[[Job], Result] | None, job: Job) -> list[Result]:
    """The result, or nothing if this process does not have the work."""
    if name not in _work and work is not None:
        for old in list(_work)[: 1 - _REMEMBERED]:
            _work.pop(old, None)
        _work[name] = work
    if (known := _work.get(name, work)) is None:
        return []
    try:
        with one_thread():
            return [known(job)]
    except HypolocError as error:
        # Once Dask is imported, an error is pickled with its causes, and a parser's cannot be.
        error.__cause__ = error.__context__ = None
        raise


def _start_worker(parent: int) -> None:
    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    gc.freeze()  # Collecting would touch, and so copy, every object that a fork has inherited.
    threading.Thread(target=end_with_parent, daemon=True).start()
