"""Qudit sites, as groups of adjacent qubits."""

from qiskit_productlearn._checks import check_count


def count_sites(num_qubits: int, qubits_per_site: int) -> int:
    """The number of sites, which must use up the qubits."""
    check_count("qubits_per_site", qubits_per_site)
    if num_qubits % qubits_per_site:
        raise ValueError(
            f"qubits_per_site must divide the state's {num_qubits} qubits, got {qubits_per_site}"
        )
    return num_qubits // qubits_per_site
