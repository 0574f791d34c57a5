"""Share many small NumPy tasks among the threads that BLAS would have used for large ones."""

import contextlib
import os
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


@contextlib.contextmanager
def threads() -> Iterator[Map]:
    """A map that obeys ``OMP_NUM_THREADS`` and its like. Meanwhile BLAS keeps to one thread."""
    blas = ThreadpoolController().select(user_api="blas")
    allowed = max((each["num_threads"] for each in blas.info()), default=os.cpu_count() or 1)
    count = min(allowed, MAX_THREADS)

    def spread(function: Callable[[Any], Any], tasks: Sequence[Any]) -> list[Any]:
        results: list[Any] = [None] * len(tasks)
        waiting = iter(range(len(tasks)))

        def work() -> None:
            for index in waiting:
                results[index] = function(tasks[index])

        helpers = [pool.submit(work) for _ in range(min(count, len(tasks)) - 1)]
        work()
        for helper in helpers:
            helper.result()
        return results

    with blas.limit(limits=1), ThreadPoolExecutor(count) as pool:
        yield spread
