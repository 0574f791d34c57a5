"""Learn the closest product state."""

from dataclasses import dataclass

from qiskit import QuantumCircuit

from qiskit_productlearn._checks import check_choice
from qiskit_productlearn.estimation.fidelity import (
    fidelity_shots,
    measure_fidelity,
    reserve_final_shots,
)
from qiskit_productlearn.estimation.schemes.interface import Scheme
from qiskit_productlearn.estimation.schemes.registry import scheme_named
from qiskit_productlearn.execution.source import StateSource
from qiskit_productlearn.learners.driver import Callback, Seed
from qiskit_productlearn.learners.product.certify import Certification
from qiskit_productlearn.learners.product.proof import Proof
from qiskit_productlearn.learners.product.search.context import Search
from qiskit_productlearn.learners.product.search.leaves import solve_leaves
from qiskit_productlearn.learners.product.search.rules import CoverRules
from qiskit_productlearn.learners.product.search.strategy import (
    by_cover,
    by_high_fidelity,
    forecast_search,
)
from qiskit_productlearn.learners.result import LearnerResult
from qiskit_productlearn.learners.task import Task, learner
from qiskit_productlearn.protocol.batch import Usage
from qiskit_productlearn.protocol.run import Planner, Run
from qiskit_productlearn.states.product import ProductState

METHODS = ("auto", "high_fidelity", "cover")
# The least OPT for which the paper's high-fidelity learner must succeed.
PROMISE = 5 / 6
# Share of delta for the fidelity's interval. The upper bounds and any later looks have the rest.
FIDELITY_DELTA = 0.6
# A proof has to fit two error bars and the true gap into epsilon, so the search aims this low.
CERTIFY_SHARE = 0.4
# What a proof costs, as a multiple of the plain final estimate.
CERTIFY_COST = 60


@dataclass(frozen=True, kw_only=True, repr=False)
class ProductStateResult(LearnerResult):
    """The answer of :func:`learn_product_state`.

    Both intervals hold together with probability 1 − ``delta``, whatever the search did.
    ``stop_reason`` is ``"converged"``, ``"certified"``, ``"not_certifiable"`` (a proof was asked
    for, and ``notes`` says why there is none), ``"promise_violated"`` or ``"max_shots"``.

    Attributes:
        state: The best product state found.
        fidelity: ⟨state|ρ|state⟩, measured on fresh shots.
        fidelity_interval: Its confidence interval.
        opt_interval: A confidence interval for OPT, the best fidelity of any product state.
        certified: Whether ``opt_interval`` is at most ``epsilon`` wide, which proves that
            ``state`` is within ``epsilon`` of the best. Otherwise a better state may exist.
    """

    _title = "Closest product state"

    state: ProductState
    fidelity: float
    fidelity_interval: tuple[float, float]
    opt_interval: tuple[float, float]
    certified: bool

    @property
    def geometric_entanglement(self) -> float:
        """1 − ``fidelity``. For a mixed state this is not the convex-roof measure."""
        return 1 - self.fidelity

    def _rows(self) -> list[tuple[str, str]]:
        proof = f"yes, within {self.epsilon:g} of the best"
        return [
            ("qubits", str(self.state.num_qubits)),
            ("fidelity", f"{self.fidelity:.4f} in {self._format_interval(self.fidelity_interval)}"),
            ("best possible (OPT)", f"in {self._format_interval(self.opt_interval)}"),
            ("geometric entanglement", f"{self.geometric_entanglement:.4f}"),
            ("certified", proof if self.certified else "no, a better state is not ruled out"),
            *super()._rows(),
        ]


@learner
def learn_product_state(
    source: StateSource | QuantumCircuit,
    *,
    epsilon: float = 0.02,
    method: str = "auto",
    measurement: str = "local",
    certify: bool = False,
    delta: float = 0.01,
    seed: Seed = None,
    callback: Callback = None,
    progress: bool | None = None,
) -> Task[ProductStateResult]:
    """Find the product state π that maximises ⟨π|ρ|π⟩, from measurement counts alone.

    Args:
        source: Where copies of ρ come from. A bare circuit runs on Aer.
        epsilon: The accuracy of ``fidelity``, and how far below OPT the search aims to end.
        method: ``"high_fidelity"`` takes few jobs and needs OPT ≥ 5/6; ``"cover"`` works at any
            OPT; ``"auto"`` takes the first when the data allow it and the second otherwise.
        measurement: ``"local"`` adds only single-qubit gates; ``"clifford"`` runs the paper's
            encoder and random Clifford circuits.
        certify: Spend more shots until the gap to OPT is proven to be at most ``epsilon``.
        delta: The chance, at most, that an interval or the certificate is wrong.
    """
    check_choice("method", method, METHODS)
    scheme = scheme_named(measurement)
    scheme.check(source.num_qubits, 1 if method == "high_fidelity" else 2)
    return Task(
        lambda run: _plan(run, scheme, method, bool(certify), epsilon, delta),
        typical_cost(source.num_qubits, epsilon, delta, method, certify),
    )


def _plan(
    run: Run, scheme: Scheme, method: str, certify: bool, epsilon: float, delta: float
) -> Planner[ProductStateResult]:
    search = Search(run, scheme, epsilon * (CERTIFY_SHARE if certify else 1), delta)
    reserve_final_shots(run, epsilon, FIDELITY_DELTA * delta)
    proof = Proof(search, (1 - FIDELITY_DELTA) * delta)
    converged = True
    with run.budget.until_spent():
        if method == "high_fidelity":
            converged = yield from by_high_fidelity(search, proof)
        else:
            rules = CoverRules(epsilon)
            covers = yield from solve_leaves(search, proof, rules)
            yield from by_cover(search, covers, rules, auto=method == "auto")

    estimate = yield from measure_fidelity(
        run, search.best, epsilon, FIDELITY_DELTA * delta, guess=search.fidelity
    )
    answer = Certification(proof, estimate, epsilon)
    run.report("measuring the fidelity", run.num_qubits, (estimate.value,), answer.opt_interval)
    if certify and converged:
        yield from answer.tighten()

    reason, notes = "converged", []
    if certify:
        reason = "certified" if answer.proven else "not_certifiable"
        if converged and not answer.proven:
            notes.append(f"No proof: {proof.obstacle}.")
    if (search.budget.cut_short or answer.estimate.error > epsilon) and reason != "certified":
        reason = "max_shots"
        notes.append("Some steps were shortened to stay within max_shots. The intervals hold.")
    elif method == "high_fidelity" and (not converged or answer.estimate.interval[1] < PROMISE):
        notes.append(
            "The promise OPT >= 5/6 looks false, though the search still found a peak above 2/3."
            if converged
            else 'The promise OPT >= 5/6 looks false, so this state may be poor: use method="auto".'
        )
        reason = reason if reason == "certified" else "promise_violated"
    if reason == "converged" and answer.estimate.value < epsilon and not answer.proven:
        notes.append("The fidelity is below epsilon, so it is not resolved: lower epsilon.")
    return ProductStateResult(
        state=ProductState(answer.vectors),
        fidelity=answer.estimate.value,
        fidelity_interval=answer.estimate.interval,
        opt_interval=answer.opt_interval,
        certified=answer.proven,
        usage=run.budget.usage,
        stop_reason=reason,
        history=tuple(run.history),
        epsilon=epsilon,
        delta=delta,
        notes=tuple(notes),
    )


def typical_cost(
    num_qubits: int, epsilon: float, delta: float, method: str = "auto", certify: bool = False
) -> Usage:
    """The typical cost; for ``auto``, that of a state that is far from a product."""
    near = method == "high_fidelity"
    aim = epsilon * (CERTIFY_SHARE if certify else 1)
    final = fidelity_shots(epsilon, FIDELITY_DELTA * delta, PROMISE if near else None)
    usage = forecast_search(num_qubits, aim, near_product=near) + Usage(final, 1, 1)
    if certify:
        usage += Usage(
            int(CERTIFY_COST * final + (120 * num_qubits / epsilon if near else 0)), 300, 4
        )
    return usage
