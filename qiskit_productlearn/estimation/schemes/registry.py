"""The measurement schemes by name."""

from qiskit_productlearn._checks import check_choice
from qiskit_productlearn.estimation.schemes.interface import Scheme
from qiskit_productlearn.estimation.schemes.local import LocalScheme


def scheme_named(name: str) -> Scheme:
    """The scheme that a learner's ``measurement`` argument names."""
    check_choice("measurement", name, ("local", "clifford"))
    if name == "local":
        return LocalScheme()
    from qiskit_productlearn.estimation.schemes.clifford import CliffordScheme

    return CliffordScheme()
