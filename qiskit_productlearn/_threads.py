"""Share many small NumPy tasks among the threads that BLAS would have used for large ones."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from threadpoolctl import ThreadpoolController

# Gives ``function(task)`` for each task, in order.
Map = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]

# The Python between NumPy's calls holds the interpreter's lock, so more threads would only wait.
MAX_THREADS = 4


def in_turn(function: Callable[[Any], Any], tasks: Sequence[Any]) -> list[Any]:
    return [function(task) for task in tasks]


class _SingleBlas:
    """Holds BLAS to one thread from the first entry to the last exit, since calls may overlap."""

    def __init__(self) -> None:
        self._lock, self._users, self._undo = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> int:
        """The number of threads that BLAS had."""
        with self._lock:
            if not self._users:
                blas = ThreadpoolController().select(user_api="blas")
                counts = [library["num_threads"] for library in blas.info()]
                self._count = max(counts, default=os.cpu_count() or 1)
                self._undo.enter_context(blas.limit(limits=1))
            self._users += 1
            return self._count

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


_SINGLE_BLAS = _SingleBlas()


@contextlib.contextmanager
def threads() -> Iterator[Map]:
    """A map that obeys ``OMP_NUM_THREADS`` and its like. Meanwhile BLAS keeps to one thread."""

    def spread(function: Callable[[Any], Any], tasks: Sequence[Any]) -> list[Any]:
        results: list[Any] = [None] * len(tasks)
        waiting = iter(range(len(tasks)))

        def work() -> None:
            for index in waiting:
                results[index] = function(tasks[index])

        helpers = [pool.submit(work) for _ in range(min(allowed, MAX_THREADS, len(tasks)) - 1)]
        work()
        for helper in helpers:
            helper.result()
        return results

    with _SINGLE_BLAS as allowed, ThreadPoolExecutor(MAX_THREADS - 1) as pool:
        yield spread
