import pytest
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import Sampler
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from benchmarks.devices import CALLS, resuming, title
from qiskit_productlearn.execution.source import StateSource
from qiskit_productlearn.learners.cost import estimate_cost
from tests.support import Spy, chain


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
def test_learner_resumes_at_every_job(call):
    ((_, needed, submitted, same, _),) = resuming([call], 2)
    assert same
    assert submitted == needed
