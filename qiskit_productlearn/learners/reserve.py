"""The shots that a search must leave for its final estimate."""

import math

from qiskit_productlearn.estimation.fidelity import FIRST_LOOK_SHARE, fidelity_shots
from qiskit_productlearn.estimation.run import Run

# The most of a short budget that is held back: a precise fidelity of a poor answer is of no use.
RESERVE_SHARE = 0.25


def reserve_final_shots(run: Run, epsilon: float, delta: float) -> None:
    """Hold back enough to measure any fidelity to within ε."""
    wanted = fidelity_shots(epsilon, FIRST_LOOK_SHARE * delta, readout=run.readout)
    run.reserve = math.ceil(min(wanted, RESERVE_SHARE * run.shots_left))
