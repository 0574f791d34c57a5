import functools

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector, partial_trace, random_hermitian
from qiskit_aer.noise import NoiseModel, ReadoutError

from benchmarks.harness import case
from benchmarks.paper_circuits import block_error, random_block_case
from qiskit_productlearn.execution.source import StateSource
from qiskit_productlearn.learners.block import (
    LowWeightBlockResult,
    _error_bar,
    estimate_low_weight_block,
    nearest_subnormalized,
)
from qiskit_productlearn.learners.product.closest import learn_product_state
from qiskit_productlearn.states.product import ProductState
from qiskit_productlearn.states.qubits import orthogonal

both_schemes = pytest.mark.parametrize("measurement", ["local", "clifford"])


@both_schemes
@pytest.mark.parametrize("weight", [0, 1, 2, 7])
def test_a_mixed_state_in_a_rotated_frame(measurement, weight):
    circuit, _ = random_block_case(4, seed=100)
    root = ProductState.random(3, seed=1)
    frames = [np.array([vector, orthogonal(vector)]).T for vector in root.vectors]
    frame = functools.reduce(np.kron, frames[::-1])
    rho = frame.conj().T @ partial_trace(Statevector(circuit), [1]).data @ frame
    result = estimate_low_weight_block(
        StateSource(circuit, qubits=[0, 2, 3]),
        max_weight=weight,
        epsilon=0.12,
        root=root,
        measurement=measurement,
        seed=0,
    )
    assert sorted(result.basis) == [x for x in range(8) if x.bit_count() <= weight]
    assert block_error(result, rho) <= result.error <= 0.12
    assert np.linalg.eigvalsh(result.matrix)[0] >= -1e-12
    assert np.trace(result.matrix).real <= 1 + 1e-12
    assert result.stop_reason == "converged"


def test_errors_fall_as_the_root_of_the_shots():
    circuit, rho = random_block_case(5, seed=101)
    results = [
        estimate_low_weight_block(circuit, max_weight=2, epsilon=e, measurement="clifford", seed=0)
        for e in (0.08, 0.01)
    ]
    coarse, fine = (block_error(r, rho) * np.sqrt(r.usage.shots) for r in results)
    assert block_error(results[0], rho) <= 0.08
    assert fine == pytest.approx(coarse, rel=0.4)


@pytest.mark.parametrize("size", [1, 2, 8])
def test_the_bar_covers_gaussian_noise(size):
    rng = np.random.default_rng(size)
    truth, misses = np.diag(0.8 * np.eye(size)[0]), 0
    for _ in range(300):
        noise = 0.05 * (rng.normal(size=(16, size, size)) + 1j * rng.normal(size=(16, size, size)))
        estimates = truth + noise + noise.conj().swapaxes(1, 2)
        error = np.linalg.norm(nearest_subnormalized(estimates.mean(axis=0)) - truth, 2)
        misses += error > _error_bar(estimates, 0.05)
    assert misses <= 15


@both_schemes
def test_the_bar_covers_whole_runs(measurement):
    circuit, rho = random_block_case(2, seed=102)
    options = {"max_weight": 1, "epsilon": 0.15, "delta": 0.1, "measurement": measurement}
    results = [estimate_low_weight_block(circuit, seed=seed, **options) for seed in range(20)]
    assert sum(block_error(result, rho) > result.error for result in results) <= 2


@both_schemes
def test_readout_errors_are_corrected(measurement):
    circuit, rho = random_block_case(3, seed=103)
    noise = NoiseModel()
    noise.add_all_qubit_readout_error(ReadoutError([[0.92, 0.08], [0.12, 0.88]]))
    raw, corrected = (
        estimate_low_weight_block(
            StateSource(circuit, noise_model=noise, mitigate_readout=mitigate),
            max_weight=1,
            epsilon=0.07,
            measurement=measurement,
            seed=0,
        )
        for mitigate in (False, True)
    )
    assert block_error(corrected, rho) <= corrected.error <= 0.07 < block_error(raw, rho)


@both_schemes
def test_a_short_budget_gives_a_longer_bar(measurement):
    circuit, rho = random_block_case(3, seed=104)
    options = {"max_weight": 2, "epsilon": 0.01, "measurement": measurement, "seed": 0}
    result = estimate_low_weight_block(StateSource(circuit, max_shots=4000), **options)
    assert (result.stop_reason, result.usage.shots <= 4000) == ("max_shots", True)
    assert max(0.01, block_error(result, rho)) < result.error
    stored = LowWeightBlockResult.from_json(result.to_json())
    assert (str(stored), stored.basis) == (str(result), result.basis)
    np.testing.assert_array_equal(stored.matrix, result.matrix)
    with pytest.raises(ValueError, match="max_shots=10 is too small"):
        estimate_low_weight_block(StateSource(circuit, max_shots=10), **options)


@pytest.mark.parametrize("scale", [0.05, 1.0])
def test_the_projection_is_the_nearest_point(scale):
    matrix = scale * random_hermitian(5, seed=0).data
    nearest = nearest_subnormalized(matrix)
    # No extreme point of the set, zero or a pure state, lies beyond the supporting plane.
    normal = matrix - nearest
    assert max(0, np.linalg.eigvalsh(normal)[-1]) == pytest.approx(np.vdot(normal, nearest).real)
    assert np.linalg.eigvalsh(nearest)[0] > -1e-12
    assert np.trace(nearest).real <= 1 + 1e-12


@pytest.mark.parametrize(
    ("size", "options", "message"),
    [
        (3, {"max_weight": -1}, "max_weight"),
        (3, {"epsilon": 0}, "epsilon"),
        (3, {"measurement": "global"}, "measurement"),
        (3, {"root": ProductState.random(2, seed=0)}, "source's 3 qubits"),
        (3, {"root": "000"}, "ProductState"),
        (40, {}, "more than 512 strings"),
        (25, {"measurement": "clifford"}, "reaches 21 qubits"),
        (25, {"epsilon": 0.001}, "set max_shots"),
    ],
)
def test_bad_arguments(size, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        estimate_low_weight_block(
            QuantumCircuit(size), **{"max_weight": 2, "epsilon": 0.1} | options
        )


@pytest.mark.parametrize(("name", "epsilon"), [("trap", 0.02), ("w", 0.05)])
def test_the_clifford_scheme_learns_product_states(name, epsilon):
    problem = case(name, 7, seed=100)
    result = learn_product_state(problem.circuit, epsilon=epsilon, measurement="clifford", seed=0)
    assert problem.gap(result.state) <= epsilon
