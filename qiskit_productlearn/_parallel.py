"""Map a function over tasks on an executor, sending the data that they share only once."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Executor, ProcessPoolExecutor
from typing import Any, Generic, TypeVar

S = TypeVar("S")
R = TypeVar("R")

# How often shared data is sent again after every Dask worker that held it was lost.
RESENDS = 3
# Enough to show progress within a map.
CALLS_PER_PROCESS = 4


def check_executor(executor: object) -> None:
    """Require ``None``, a ``concurrent.futures.Executor`` or a Dask client."""
    if not (executor is None or isinstance(executor, Executor) or _dask_executor(executor)):
        raise TypeError(
            "executor must be a concurrent.futures.Executor or a Dask client, "
            f"got {type(executor).__name__}"
        )


class Shared(Generic[S]):
    """A value that several maps share. Dask workers keep it for as long as this object lives."""

    def __init__(self, executor: Executor | None, value: S) -> None:
        check_executor(executor)
        self.value = value
        self._executor = executor
        self._remote: Any = None

    def map(self, function: Callable[[S, Any], R], tasks: Iterable[Any]) -> list[R]:
        """``function(value, task)`` for each task, in order.

        ``function`` must be importable by the workers and must not modify the value.
        """
        results = dict(self.as_finished(function, tasks))
        return [results[index] for index in range(len(results))]

    def as_finished(
        self, function: Callable[[S, Any], R], tasks: Iterable[Any]
    ) -> Iterator[tuple[int, R]]:
        """As :meth:`map`, but each task's index and result while later ones still run."""
        tasks = list(tasks)
        if self._executor is None or not tasks:
            yield from enumerate(function(self.value, task) for task in tasks)
            return
        if dask := _dask_executor(self._executor):
            yield from self._on_dask(dask, function, tasks)
            return
        # A process pool pickles the arguments of every call, so each worker gets only a few calls.
        calls = len(tasks)
        if isinstance(self._executor, ProcessPoolExecutor):
            calls = min(calls, CALLS_PER_PROCESS * getattr(self._executor, "_max_workers", calls))
        futures = [
            self._executor.submit(_run_all, function, self.value, tasks[first::calls])
            for first in range(calls)
        ]
        try:
            for first, future in enumerate(futures):
                yield from zip(range(first, len(tasks), calls), future.result(), strict=True)
        finally:
            for future in futures:
                future.cancel()

    def _on_dask(
        self, dask: Any, function: Callable[[S, Any], R], tasks: list[Any]
    ) -> Iterator[tuple[int, R]]:
        client, options = dask._client, {**dask._kwargs, "pure": False}
        finished: set[int] = set()
        for _ in range(RESENDS + 1):
            if self._remote is None or self._remote.status != "finished":
                # An adaptive cluster starts a worker for a task, and never for a scatter. It keeps
                # that worker for as long as the task's result is held.
                summons = client.submit(int, **options)
                summons.result()
                # In a list, because Dask would scatter the items of a tuple or dict one by one.
                (self._remote,) = client.scatter([self.value], broadcast=True, hash=False)
            futures = {
                index: client.submit(function, self._remote, task, **options)
                for index, task in enumerate(tasks)
                if index not in finished
            }
            try:
                for index, future in futures.items():
                    try:
                        result = future.result()
                    except CancelledError:
                        # Dask reruns a lost worker's tasks, but cannot rebuild scattered data.
                        self._remote = None
                    else:
                        finished.add(index)
                        yield index, result
            finally:
                client.cancel([future for future in futures.values() if not future.done()])
            if len(finished) == len(tasks):
                return
        raise RuntimeError(f"the Dask cluster lost all its workers' data {RESENDS + 1} times")


def _run_all(function: Callable[[S, Any], R], shared: S, tasks: list[Any]) -> list[R]:
    return [function(shared, task) for task in tasks]


def _dask_executor(executor: Any) -> Any:
    """The executor of a Dask client, given it or the client; otherwise ``None``."""
    if hasattr(executor, "scatter") and hasattr(executor, "get_executor"):
        return executor.get_executor()
    return executor if hasattr(getattr(executor, "_client", None), "scatter") else None
