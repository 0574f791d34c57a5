import math

import pytest
from qiskit.primitives import BaseSamplerV2
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import Sampler
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from benchmarks.devices import CALLS, title
from benchmarks.harness import case
from qiskit_productlearn.execution.source import StateSource
from qiskit_productlearn.learners.cost import estimate_cost
from tests.support import Spy, chain


class Limited(BaseSamplerV2):
    """Stops the run when it is about to submit one more job than ``allowed``."""

    def __init__(self, allowed):
        self.sampler, self.allowed, self.jobs = SamplerV2(seed=0), allowed, 0

    def run(self, pubs, *, shots=None):
        if self.jobs == self.allowed:
            raise KeyboardInterrupt
        self.jobs += 1
        return self.sampler.run(pubs, shots=shots)


@pytest.mark.parametrize("call", CALLS, ids=lambda call: title(*call))
def test_learner_fits_the_target_and_the_budget(call):
    learner, options = call
    backend = FakeManilaV2()
    spy = Spy(SamplerV2(seed=1), backend.target, shots=lambda asked: asked + asked % 2)
    source = StateSource(chain(4), spy, backend=backend, max_shots=3000, mitigate_readout=True)
    assert estimate_cost(learner, source, **options).usage.shots <= 3000
    result = learner(source, seed=1, **options)
    assert result.usage.shots == spy.shots <= 3000
    assert result.usage.jobs == len(spy.jobs)


def test_learner_runs_through_the_runtime_sampler():
    learner, options = CALLS[0]
    backend = FakeManilaV2()
    spy = Spy(Sampler(mode=backend), backend.target)
    result = learner(StateSource(chain(2, 0), spy, backend=backend), seed=1, **options)
    assert result.fidelity > 0.7


@pytest.mark.parametrize("call", CALLS[:2] + CALLS[4:], ids=lambda call: title(*call))
def test_learner_resumes_at_every_job(call, tmp_path):
    (learner, options), circuit = call, case("trap", 2).circuit
    whole = learner(StateSource(circuit, Limited(math.inf)), seed=0, **options)
    result, seed, submitted = None, 0, 0
    while result is None:
        sampler = Limited(1)
        source = StateSource(circuit, sampler, checkpoint=tmp_path / "run")
        try:
            result = learner(source, seed=seed, **options)
        except KeyboardInterrupt:
            seed = None
        submitted += sampler.jobs
    assert result.to_json() == whole.to_json()
    assert submitted == whole.usage.jobs
