"""Each design's mean score is computed exactly, over all its settings and outcomes."""

import itertools

import numpy as np
import pytest
from qiskit.quantum_info import Statevector, random_clifford, random_density_matrix

from qiskit_productlearn import MatrixProductState, examples
from qiskit_productlearn.estimation.targets import pauli
from qiskit_productlearn.estimation.targets.small import SmallDesign
from qiskit_productlearn.estimation.targets.stabilizer import StabilizerDesign
from qiskit_productlearn.estimation.targets.symmetric import SymmetricDesign
from qiskit_productlearn.known_states.inputs import known_state
from qiskit_productlearn.known_states.stabilizers import graph_state
from qiskit_productlearn.known_states.symmetry import symmetric_part
from qiskit_productlearn.proofs.symmetric import SymmetricPart
from tests.exact import frame


def operators(draw):
    """For each setting, the operator whose mean in a state is that setting's mean score."""
    count, size = draw.bases.shape[:2]
    outcomes = np.arange(2**size)[:, None] >> np.arange(size) & 1 == 1
    scores = draw.score(np.broadcast_to(outcomes, (count, *outcomes.shape)))
    frames = np.array([frame(bases) for bases in draw.bases])
    return frames * scores[:, None] @ frames.conj().mT, scores


def projector(state):
    return np.outer(state.data, state.data.conj())


class Everything:
    """Stands in for a generator, and draws every option once."""

    def choice(self, options, count, p):
        self.chances = p
        return np.arange(options)

    def random(self, shape):
        return np.array(list(itertools.product([0, 1], repeat=shape[1])))


@pytest.mark.parametrize("seed", range(5))
def test_the_stabilizer_design_is_unbiased(seed):
    circuit = examples.rotated(random_clifford(4, seed).to_circuit(), seed)
    each, _ = operators(StabilizerDesign(graph_state(circuit)).draw(Everything(), 16))
    assert np.allclose(each.mean(axis=0), projector(Statevector(circuit)))


@pytest.mark.parametrize(
    "circuit", [examples.w(2), examples.dicke(6, 2), examples.random_symmetric(5, 0)]
)
def test_the_symmetric_design_is_unbiased_on_every_state(circuit):
    state, rng = Statevector(examples.rotated(circuit, 1)), Everything()
    design = SymmetricDesign(*symmetric_part(known_state(state).landscape))
    each, scores = operators(design.draw(rng, 0))
    assert np.allclose(np.tensordot(rng.chances, each, 1), projector(state))
    assert (design.floor, design.top) == (scores.min(), scores.max())


@pytest.mark.parametrize("ones", [1, 3, 30])
def test_dicke_states_stay_cheap(ones):
    design = SymmetricDesign(SymmetricPart(np.eye(61)[:, [ones]]), np.tile(np.eye(2), (60, 1, 1)))
    assert design.top - design.floor < 9
    assert design.typical.within < 2
    assert design.bias < 1e-4


@pytest.mark.parametrize(
    ("kind", "scores"), [(SmallDesign, 1), (pauli.PauliDesign, 2**21), (pauli.PauliDesign, 1)]
)
def test_the_pauli_designs_of_one_table_are_unbiased(kind, scores, monkeypatch):
    monkeypatch.setattr(pauli, "MAX_BLOCK_SCORES", scores)
    chain, rng = MatrixProductState.random(4, 3, 0), Everything()
    design = kind(chain.tensors, [2, 0, 3, 1])
    each, _ = operators(design.draw(rng, 81))
    vector = chain.to_statevector().data.reshape((2,) * 4).T.transpose(2, 0, 3, 1).T.ravel()
    assert np.allclose(np.tensordot(rng.chances, each, 1), projector(Statevector(vector)))


def test_local_rotations_do_not_change_the_cost():
    plain, turned = (
        SmallDesign(MatrixProductState.from_statevector(Statevector(c)).tensors, range(6)).typical
        for c in (examples.ising(6, 0.5), examples.rotated(examples.ising(6, 0.5), 0))
    )
    assert turned.within == pytest.approx(plain.within, rel=0.1)
    assert turned.within < 1.2


def test_a_chain_of_pauli_blocks_is_unbiased(monkeypatch):
    monkeypatch.setattr(pauli, "MAX_SINGLE_BLOCK", 0)
    monkeypatch.setattr(pauli, "MAX_BLOCK_SCORES", 150)
    chain = MatrixProductState.random(4, 2, 1)
    design = pauli.PauliDesign(chain.tensors, range(4))
    assert len(design._blocks) > 1
    each, scores = operators(design.draw(np.random.default_rng(0), 6000))
    assert abs(scores).max() < design.top
    target = projector(chain.to_statevector())
    for rho in (target, random_density_matrix(16, 1, seed=0).data):
        means = np.einsum("sij,ji->s", each, rho).real
        assert abs(means.mean() - np.trace(target @ rho).real) < 4 * means.std() / 6000**0.5 < 0.04
