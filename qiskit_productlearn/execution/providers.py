"""Run on any provider's ``BackendV2``.

Qiskit's ``BackendSamplerV2`` hides the provider's jobs behind an id of its own, keeps a network
error for good, and reads counts without per-shot memory as all zeros.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable
from types import SimpleNamespace
from typing import Any

import numpy as np
from qiskit.primitives import BackendSamplerV2
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.providers import BackendV2

from qiskit_productlearn.execution.faults import patiently
from qiskit_productlearn.execution.outcomes import shots_of

# What providers call the method that finds a job by its id.
FETCHING_METHODS = ("retrieve_job", "job", "get_job")


class ProviderSampler(BackendSamplerV2):
    """Returns the provider's own job, whose result is the backend's ``Result``."""

    def run(self, pubs: Iterable[Any], *, shots: int | None = None) -> Any:
        """Submit all the PUBs as one job."""
        circuits = []
        for pub in (SamplerPub.coerce(pub, shots) for pub in pubs):
            circuits += pub.parameter_values.bind_all(pub.circuit).ravel().tolist()
        options: dict[str, Any] = {"shots": shots}
        if _has_memory(self.backend):
            options["memory"] = True
        if self.options.seed_simulator is not None:
            options["seed_simulator"] = self.options.seed_simulator
        return self.backend.run(circuits, **(self.options.run_options or {}) | options)


def fetcher(backend: BackendV2 | None) -> Callable[[str], Any] | None:
    """What finds an earlier job of ``backend`` by its id, if anything."""
    provider = getattr(backend, "provider", None)
    provider = provider() if callable(provider) else provider
    owners = (backend, getattr(backend, "service", None), provider)
    methods = [getattr(owner, name, None) for owner in owners for name in FETCHING_METHODS]
    return next(filter(callable, methods), None)


def with_memory(backend: BackendV2, rng: np.random.Generator) -> BackendV2:
    """A stand-in for ``backend`` in a ``BackendSamplerV2`` that a user has wrapped or extended."""

    def run(circuits: Any, **options: Any) -> Any:
        if not _has_memory(backend):
            options.pop("memory", None)
        job = backend.run(circuits, **options)
        return SimpleNamespace(result=lambda: filled(patiently(job.result)))

    def filled(result: Any) -> Any:
        for index, experiment in enumerate(result.results):
            numbers, order = shots_of(result, index, rng)
            experiment.data.memory = [hex(numbers[which]) for which in order]
        return result

    stand_in = copy.copy(backend)
    stand_in.run = run
    return stand_in


def _has_memory(backend: BackendV2) -> bool:
    configuration = getattr(backend, "configuration", lambda: None)()
    return bool(getattr(configuration, "memory", hasattr(backend.options, "memory")))
