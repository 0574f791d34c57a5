import pytest
from qiskit import QuantumCircuit

from benchmarks.harness import case
from qiskit_productlearn import ProductDecision, decide_product_fidelity


@pytest.mark.parametrize(
    ("name", "n", "close", "far", "verdict"),
    [
        ("trap", 30, 0.85, 0.7, "close"),
        ("product", 1, 1, 0.9, "close"),
        ("w", 9, 0.38, 0.3, "close"),
        ("ghz", 20, 0.6, 0.52, "far"),
        ("higuchi_sudbery", 4, 0.3, 0.24, "far"),
        # No four qubits show these: it takes the bound above 2/3 on a larger block.
        ("w", 40, 0.82, 0.6, "far"),
        ("trap", 12, 0.9, 0.885, "far"),
        ("w", 24, 0.6, 0.5, "undecided"),
    ],
)
def test_verdicts_come_with_their_evidence(name, n, close, far, verdict):
    reference = case(name, n, seed=1)
    result = decide_product_fidelity(reference.source(), close=close, far=far, seed=0)
    low, high = result.opt_interval
    assert result.verdict == verdict
    assert low <= reference.fidelity(result.state) <= reference.opt + 1e-9 <= high + 2e-9
    assert {"close": low > far, "far": high < close, "undecided": bool(result.notes)}[verdict]
    assert ProductDecision.from_json(result.to_json()) == result


def test_a_short_budget_leaves_it_undecided():
    source = case("w", 8).source(max_shots=300)
    result = decide_product_fidelity(source, close=0.45, far=0.4, seed=0)
    assert (result.verdict, result.stop_reason) == ("undecided", "max_shots")


def test_thresholds_must_be_in_order():
    with pytest.raises(ValueError, match="close must exceed far"):
        decide_product_fidelity(QuantumCircuit(2), close=0.5, far=0.7)
