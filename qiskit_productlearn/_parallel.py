"""Map a function over tasks on an executor, sending the data that they share only once."""

from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, Executor, ProcessPoolExecutor
from typing import Any, Generic, TypeVar

S = TypeVar("S")
R = TypeVar("R")

# How often shared data is sent again after every Dask worker that held it was lost.
RESENDS = 3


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
        tasks = list(tasks)
        if self._executor is None or not tasks:
            return _run_all(function, self.value, tasks)
        if dask := _dask_executor(self._executor):
            return self._map_on_dask(dask, function, tasks)
        # A process pool pickles the arguments of every call, so each worker gets a single call.
        calls = len(tasks)
        if isinstance(self._executor, ProcessPoolExecutor):
            calls = min(calls, getattr(self._executor, "_max_workers", calls))
        futures = [
            self._executor.submit(_run_all, function, self.value, tasks[first::calls])
            for first in range(calls)
        ]
        try:
            groups = [future.result() for future in futures]
        finally:
            for future in futures:
                future.cancel()
        return [groups[index % calls][index // calls] for index in range(len(tasks))]

    def _map_on_dask(self, dask: Any, function: Callable[[S, Any], R], tasks: list[Any]) -> list[R]:
        client, options = dask._client, {**dask._kwargs, "pure": False}
        results: dict[int, R] = {}
        for _ in range(RESENDS + 1):
            if self._remote is None or self._remote.status != "finished":
                # In a list, because Dask would scatter the items of a tuple or dict one by one.
                (self._remote,) = client.scatter([self.value], broadcast=True, hash=False)
            futures = {
                index: client.submit(function, self._remote, task, **options)
                for index, task in enumerate(tasks)
                if index not in results
            }
            try:
                for index, future in futures.items():
                    try:
                        results[index] = future.result()
                    except CancelledError:
                        # Dask reruns a lost worker's tasks, but cannot rebuild scattered data.
                        self._remote = None
            finally:
                client.cancel([future for future in futures.values() if not future.done()])
            if len(results) == len(tasks):
                return [results[index] for index in range(len(tasks))]
        raise RuntimeError(f"the Dask cluster lost all its workers' data {RESENDS + 1} times")


def _run_all(function: Callable[[S, Any], R], shared: S, tasks: list[Any]) -> list[R]:
    return [function(shared, task) for task in tasks]


def _dask_executor(executor: Any) -> Any:
    """The executor of a Dask client, given it or the client; otherwise ``None``."""
    if hasattr(executor, "scatter") and hasattr(executor, "get_executor"):
        return executor.get_executor()
    return executor if hasattr(getattr(executor, "_client", None), "scatter") else None
