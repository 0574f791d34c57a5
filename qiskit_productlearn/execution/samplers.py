"""What is known about particular samplers: their seeds, their rounding, their limits.

Qiskit Runtime is an optional extra, so its objects are recognised by their attributes.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
import secrets
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.primitives import BackendSamplerV2, BaseSamplerV2, StatevectorSampler
from qiskit.providers import BackendV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2 as AerSampler

from qiskit_productlearn._internals import aer, qiskit, runtime
from qiskit_productlearn.compilation.gates import Twirled
from qiskit_productlearn.execution.faults import is_a
from qiskit_productlearn.execution.limits import MAX_JOB_SHOTS, stated_limits
from qiskit_productlearn.execution.providers import ProviderSampler, fetcher, has_memory, stand_in
from qiskit_productlearn.execution.seeds import fixed_seed
from qiskit_productlearn.execution.twirling import Dispatch, RuntimeTwirling
from qiskit_productlearn.protocol.batch import Batch
from qiskit_productlearn.simulation.aer import SEED_STRIDE

JOB_TAG = "qiskit-productlearn"
# A service may limit the tags of a job, so ours are added only to a short list.
MAX_TAGS = 5
# IBM's limit for a job. Half the time is planned for, because the time of a shot is an estimate.
MAX_JOB_SECONDS = 3 * 3600
JOB_SECONDS_SHARE = 0.5
# For a backend that does not state them: the delay between shots, and the length of a circuit.
DEFAULT_REPETITION_SECONDS = 250e-6
DEFAULT_CIRCUIT_SECONDS = 100e-6

# Other providers' backends that simulate in this process, and those that hide an Aer to do it.
ON_HIDDEN_AER = frozenset({"OfflineSimulatorResource", "IQMFakeBackend"})
OFFLINE = ON_HIDDEN_AER | {"BraketLocalBackend"}

UNSEEDED = (
    "Runtime's local mode gives every circuit of a job the same random numbers when "
    "seed_simulator is set. Jobs of several circuits therefore run without it, and "
    "are not reproducible. For a reproducible run pass only backend= to StateSource."
)
MAY_REPEAT = (
    "this release of Runtime may repeat a submission after a server error. Both jobs could then "
    "run, and only one would count towards max_shots"
)

# Two runs that share a sampler must not restore each other's options.
_BORROWING = threading.RLock()


def is_fake(backend: object) -> bool:
    """Whether ``backend`` is a device's description that runs on Aer."""
    return isinstance(backend, GenericBackendV2) or is_a(backend, {"FakeBackendV2"})


def own_backend(sampler: BaseSamplerV2) -> BackendV2 | None:
    """The backend that a sampler says it runs on."""
    backend = getattr(sampler, "backend", None)
    backend = backend() if callable(backend) else backend
    return backend if isinstance(backend, BackendV2) else None


def sampler_for(backend: BackendV2) -> BaseSamplerV2:
    """The sampler that fits ``backend``. A simulator's is seeded, so that each job is reseeded."""
    if isinstance(backend, AerSimulator):
        sampler = AerSampler.from_backend(backend, seed=0)
        # Qiskit's sampler is slower, but has a public seed.
        if aer.seed_attribute(sampler):
            return sampler
        return BackendSamplerV2(backend=backend, options={"seed_simulator": 0})
    if is_a(backend, {"IBMBackend"}):
        from qiskit_ibm_runtime import Sampler

        return Sampler(mode=backend)
    return ProviderSampler(backend)


def unhidden(sampler: BaseSamplerV2) -> BaseSamplerV2:
    """``sampler``, or for a plain ``BackendSamplerV2`` one that shows the provider's jobs."""
    return (
        ProviderSampler(sampler.backend, sampler) if type(sampler) is BackendSamplerV2 else sampler
    )


def _lookup(owner: Any, path: str) -> Any:
    for name in path.split("."):
        owner = getattr(owner, name, None)
    return owner


def _parts(sampler: BaseSamplerV2) -> list[Any]:
    """The sampler and those that it wraps."""
    parts = [sampler]
    for part in parts:
        for value in getattr(part, "__dict__", {}).values():
            if isinstance(value, BaseSamplerV2) and not any(value is seen for seen in parts):
                parts.append(value)
    return parts


class Quirks:
    """The behaviour of one sampler during one learner call.

    Args:
        min_shots: The user's fewest shots for a circuit.

    Attributes:
        limits: Those that the backend states, or for a wrapper the backend of its sampler.
        min_shots: The larger of the user's and the backend's.
        calibrated: Whether the readout is calibrated, so that twirling it adds nothing.
        keeps_measure: Whether the sampler must twirl the measurements of every job or of none.
        rationed: Whether circuits are capped, so that a setting gets one randomisation.
    """

    def __init__(
        self, sampler: BaseSamplerV2 | None, backend: BackendV2 | None, min_shots: int = 1
    ) -> None:
        self._parts = [] if sampler is None else _parts(sampler)
        self._backend = backend
        self._warned: set[str] = set()
        self._own_backends = list(filter(None, map(own_backend, self._parts)))
        self.limits = stated_limits(backend or next(iter(self._own_backends), None))
        self.min_shots = max(min_shots, self.limits.least_shots)
        with _BORROWING:
            self._asked = RuntimeTwirling.of(self._option("options.twirling"))
        self.calibrated = self.keeps_measure = self.rationed = False
        self.forget()

    def forget(self) -> None:
        """Drop what :meth:`observe` has learned, so that a replay learns it in the same order."""
        self._granule = 0
        self._excess = 0
        self._excesses: set[int] = set()
        self._floor = 0

    @property
    def local(self) -> bool:
        """Whether the sampler is known to be a simulator in this process."""
        return any(is_a(backend, OFFLINE) for backend in self._own_backends) or any(
            isinstance(part, StatevectorSampler | AerSampler) or _aer_backend(part)
            for part in self._parts
        )

    @property
    def free(self) -> bool:
        """Whether nothing stands between us and such a simulator, so that a lost job is no loss."""
        return self.local and len(self._parts) == 1

    @property
    def pure_only(self) -> bool:
        """Whether the sampler would draw a reset once for all shots."""
        return any(isinstance(part, StatevectorSampler) for part in self._parts)

    @property
    def fetch(self) -> Callable[[str], Any] | None:
        """What fetches an earlier job by its id, if anything."""
        return self._service.job if self._service else fetcher(self._backend)

    @property
    def lists_jobs(self) -> bool:
        """Whether :meth:`tagged` can be asked."""
        return callable(getattr(self._service, "jobs", None)) and not self.local

    def tagged(self, tag: str) -> list[Any]:
        """The service's jobs with this tag."""
        return list(self._service.jobs(job_tags=[tag]))

    def job_tag(self, run: str) -> str | None:
        """A tag for one job alone, if the sampler has room for it."""
        room = [len(_own_tags(place)) < MAX_TAGS for place in self._option("options.environment")]
        return f"pl-{run}-{secrets.token_hex(4)}" if room and all(room) else None

    @property
    def _service(self) -> Any:
        owners = [*self._parts, *self._option("mode"), *self._own_backends, self._backend]
        services = (getattr(owner, "service", None) for owner in owners)
        return next((service for service in services if hasattr(service, "job")), None)

    def twirling(self, batch: Batch | None = None) -> RuntimeTwirling:
        """What the sampler is to twirl in the jobs of ``batch``; by default, of a search."""
        twirling = self._asked
        if self.calibrated and not self.keeps_measure:
            twirling = dataclasses.replace(twirling, measure=False)
        if self.rationed:
            twirling = dataclasses.replace(twirling, count=1, each=None)
        return twirling if batch is None else twirling.for_batch(batch, self.keeps_measure)

    @property
    def twirled(self) -> Twirled | None:
        """What the user's options twirl: the gates too, or the measurements alone, or nothing."""
        return self._asked.kind

    @property
    def randomizes(self) -> bool:
        """Whether the sampler draws random circuits even for shots that a bound rests on."""
        twirling = self.twirling()
        return twirling.gates or (twirling.measure and self.keeps_measure)

    def check_options(self, preparation: QuantumCircuit) -> None:
        """Refuse options under which a job could not be built, or would return no bits."""
        # Runtime's older sampler leaves twirling to the service, which can do it.
        if self.twirled and preparation.has_control_flow_op() and self._option("finalize_options"):
            raise ValueError(
                "Runtime cannot twirl a circuit with control flow, such as if_test: turn the "
                "sampler's twirling off. The learners twirl the readout themselves"
            )
        for part in filter(_hides_jobs, self._parts):
            if not (qiskit.backend_attribute(part) or has_memory(part.backend)):
                raise ValueError(
                    "this BackendSamplerV2 would read the backend's counts as all zeros: "
                    "leave the sampler out, and pass backend= alone"
                )
        for kind in self._option("options.execution.meas_type"):
            if isinstance(kind, str) and kind != "classified":
                raise ValueError(f"the sampler's meas_type must be 'classified', got {kind!r}")

    def dispatch(self, shots: int, twirling: RuntimeTwirling) -> Dispatch:
        """The most that the sampler is expected to run for one setting of ``shots``."""
        dispatch = twirling.dispatch(shots, self.min_shots)
        return dispatch if self.twirled else Dispatch(1, self._rounded(dispatch.shots))

    def _rounded(self, shots: int) -> int:
        if not self._excess:
            return shots
        # The rule is unknown: it may round to multiples, or add to the count.
        added = shots + self._excess
        if self._granule <= self._excess:
            return added
        rounded = self._granule * math.ceil(shots / self._granule)
        return rounded if len(self._excesses) > 1 else max(rounded, added)

    @property
    def least_shots(self) -> int:
        """The fewest shots that a setting gets, as far as options and results tell."""
        if self.twirled:
            return self.dispatch(1, self.twirling()).total
        return max(self._floor, self.min_shots)

    def unsure(self, shots: int) -> bool:
        """Whether :meth:`dispatch` at least doubles ``shots`` on a guess from larger counts."""
        guessing = self._excess > 0 and not self.twirled
        return guessing and self._granule >= 2 * shots and self._granule > shots + self._excess

    def observe(self, asked: int, received: int) -> None:
        """Learn how the sampler rounds."""
        if received >= asked:
            self._granule = math.gcd(self._granule, received)
            if received >= 2 * asked:
                self._floor = min(self._floor or received, received)
            self._excesses.add(received - asked)
            self._excess = max(self._excess, received - asked)

    def independent_shots(self, mixed: bool) -> int:
        """The most shots that each setting of a job can have without sharing random numbers."""
        for part in self._parts:
            if backend := _aer_backend(part):
                run_options = _lookup(part, "options.run_options") or {}
                noise = _lookup(backend, "options.noise_model") or run_options.get("noise_model")
                if mixed or noise is not None or is_fake(backend):
                    return SEED_STRIDE
            elif isinstance(part, AerSampler) or is_a(own_backend(part), ON_HIDDEN_AER):
                # It hides its backend, which may be noisy.
                return SEED_STRIDE
        return MAX_JOB_SHOTS

    def job_shots(self, circuit: QuantumCircuit) -> int:
        """The most shots of a job whose circuits are like ``circuit``."""
        limits = self._option("options.max_execution_time")
        limits += self._option("options.environment.max_execution_time")
        seconds = min([MAX_JOB_SECONDS, *limits])
        in_time = int(JOB_SECONDS_SHARE * seconds / self.shot_seconds(circuit))
        return max(1, min(self.limits.job_shots, in_time))

    def shot_seconds(self, circuit: QuantumCircuit) -> float:
        """The QPU time of one shot of a compiled ``circuit``, readout and repetition included."""
        delays = [_lookup(part, "options.execution.rep_delay") for part in self._parts]
        delays.append(getattr(self._backend, "default_rep_delay", None))
        delay = next((float(d) for d in delays if isinstance(d, Real)), DEFAULT_REPETITION_SECONDS)
        if self._backend is not None:
            # Durations may be missing, and control flow has none.
            with contextlib.suppress(QiskitError, KeyError, TypeError, AttributeError):
                target = self._backend.target
                readout = max(measure.duration for measure in target["measure"].values())
                return delay + readout + circuit.estimate_duration(target)
        return delay + DEFAULT_CIRCUIT_SECONDS

    @contextlib.contextmanager
    def borrowed(
        self,
        rng: np.random.Generator,
        pubs: int,
        run: str,
        tag: str | None,
        twirls: Mapping[str, object],
    ) -> Iterator[bool]:
        """Give the sampler a fresh seed and tags for one job, then restore its options.

        A fixed seed repeats the same random numbers in every job, which voids the error bars.

        Args:
            twirls: The twirling options of this job, if the sampler twirls.

        Yields:
            Whether something was replaced that the sampler reads only when the job starts.
        """
        with contextlib.ExitStack() as stack:
            # Looked up under the lock, since another run may have replaced them for the moment.
            with _BORROWING:
                seeds = [
                    seed for part in self._parts if (seed := fixed_seed(part, _aer_backend(part)))
                ]
                environments = self._option("options.environment")
                hiding = [part for part in self._parts if _hides_jobs(part)]
                if seeds or environments or hiding or self.twirled:
                    stack.enter_context(_BORROWING)
            for seed in seeds:
                value = seed.fresh(rng)
                if hasattr(seed.owner, "angle_decimals") and pubs > 1:
                    value = None
                    self._warn(UNSEEDED)
                stack.enter_context(_replaced(seed.owner, seed.name, value))
            for environment in environments:
                own = _own_tags(environment)
                ours = [JOB_TAG, f"productlearn-{run}", *filter(None, [tag])]
                ours = ours[max(0, len(own) + len(ours) - MAX_TAGS) :]
                stack.enter_context(_replaced(environment, "job_tags", own + ours))
            for options in self._option("options.twirling") if self.twirled else ():
                for option, value in twirls.items():
                    stack.enter_context(_replaced(options, option, value))
            for part in hiding:
                if name := qiskit.backend_attribute(part):
                    stack.enter_context(_replaced(part, name, stand_in(part.backend, rng)))
            for adapter in self._http_adapters() if environments else ():
                stack.enter_context(
                    _replaced(adapter, "max_retries", _reads_only(adapter.max_retries))
                )
            yield bool(seeds or hiding)

    def _http_adapters(self) -> list[Any]:
        """Those of Runtime's client. They repeat a submission after a 5xx, and both may run."""
        adapters = runtime.http_adapters(self._service)
        if adapters is None and is_a(self._service, {"QiskitRuntimeService"}):
            self._warn(MAY_REPEAT)
        return adapters or []

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, stacklevel=2)

    def _option(self, path: str) -> list[Any]:
        """The values that the sampler and those it wraps have set at a dotted ``path``."""
        values = {id(value): value for part in self._parts if (value := _lookup(part, path))}
        return list(values.values())


def _aer_backend(sampler: Any) -> Any:
    """The Aer simulator or the fake backend that ``sampler`` runs on, if any."""
    backend = aer.simulator_of(sampler) if isinstance(sampler, AerSampler) else own_backend(sampler)
    return backend if isinstance(backend, AerSimulator) or is_fake(backend) else None


def _own_tags(environment: Any) -> list[str]:
    return environment.job_tags if isinstance(environment.job_tags, list) else []


def _reads_only(retries: Any) -> Any:
    """The same HTTP retries in their plain form, which never repeats a POST that was sent."""
    from urllib3 import Retry

    kept = ("total", "connect", "backoff_factor", "status_forcelist")
    return Retry(**{name: getattr(retries, name) for name in kept})


def _hides_jobs(part: Any) -> bool:
    return isinstance(part, BackendSamplerV2) and not isinstance(part, ProviderSampler)


@contextlib.contextmanager
def _replaced(owner: Any, name: str, value: object) -> Iterator[None]:
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)
