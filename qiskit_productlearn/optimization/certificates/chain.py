"""The search for a chain's certificate, which ``proofs/chains.py`` states and checks.

The chain is scaled so that the best product state has amplitude 1. Then every site's inequality
should hold with λ = 1, which is a convex problem. The search first insists on that, which brings
the excess down as 1/steps or faster. Then it concedes most of the excess that is left, and the
rest dies out exponentially. The window grows whenever that promises a better bound sooner.
"""

import bisect
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qiskit_productlearn._threads import in_turn, threads
from qiskit_productlearn.optimization.certificates.chain_gauge import GaugedChain
from qiskit_productlearn.optimization.certificates.chain_loss import ChainLoss, Links
from qiskit_productlearn.optimization.certificates.chain_shapes import step_seconds, threads_pay
from qiskit_productlearn.optimization.certificates.conjugate import ConjugateGradients

# R sees up to this many sites. A ground state seldom needs over one; a random chain of bond 4 needs
# two or three, and one of bond 8 four.
MAX_WINDOW = 4
# The steps of a round, at whose end the excess is measured, and how often in it they are rescaled.
ROUND_STEPS, RESCALINGS = 32, 2
# Multipliers start after this many rounds. Earlier ones would remember the start's errors.
PLAIN_ROUNDS = 3
# No window is tried for fewer rounds than this, or judged before this share of the time.
MIN_ROUNDS, PATIENCE = 4, 0.02
# The shares of the excess that are conceded, round by round, and the share that the gap then keeps.
CONCESSIONS, KEPT = (0.8, 0.0, 0.0, 0.1, 0.15, 0.2, 0.3), 0.87
# Conceding ends once the gap is within this factor of the excess. It usually takes so many rounds.
SETTLED, SETTLING_ROUNDS = 1.03, 3
# After a concession is taken back, the excess says nothing for this many rounds.
RECOVERY_ROUNDS = 2
# A window has done what it can once its floor is this share of its excess.
STALLED = 0.9
# Overtime is spent to bring the gap in ln F down to this for each site, from that or less. From
# further away it would not get there.
TIGHT_GAP, NEAR_GAP = 0.002, 0.025


def find_chain_certificate(
    tensors: Sequence[np.ndarray],
    optima: Sequence[Sequence[np.ndarray]],
    tolerance: float,
    seconds: float,
    overtime: float = 0.0,
    lost: float = 0.0,
) -> Links | None:
    """The best certificate that was met, or ``None`` if there is no time or nothing to aim at.

    Args:
        tensors: Right-canonical (left, levels, hidden, right) tensors.
        optima: The vectors of the best product state known, and of any that tie with it.
        tolerance: The search ends once ln of its bound is this near ln F of that state.
        seconds: It also ends after about this much work.
        overtime: It may take this much more, to reach a gap of ``TIGHT_GAP`` a site.
        lost: What a truncation will add to the gap, which overtime has to make up for.
    """
    chain = GaugedChain(tensors, optima)
    windows = range(min(MAX_WINDOW + 1, len(tensors)))
    costs = [ROUND_STEPS * step_seconds(chain.shapes, window) for window in windows]
    if not chain.reaches_optimum or MIN_ROUNDS * costs[0] > seconds:
        return None
    tight = TIGHT_GAP * len(tensors) - lost
    budget = _WorkBudget(tolerance, seconds, overtime if tight > 0 else 0.0, max(tolerance, tight))
    gap, links = math.inf, None
    with threads() as spread:
        for window, (cost, wider_cost) in enumerate(itertools.pairwise([*costs, math.inf])):
            threaded = threads_pay(chain.shapes, window)
            loss = ChainLoss(chain, window, spread if threaded else in_turn)
            search = _WindowSearch(loss, budget, cost)
            over = search.run(wider_cost)
            if search.gap < gap:
                gap, links = search.gap, loss.links(search.best)
            if over:
                break
    return links


@dataclass
class _WorkBudget:
    """What is asked, and the work so far. That comes from a model, so that results repeat."""

    tolerance: float
    seconds: float
    overtime: float
    overtime_tolerance: float
    spent: float = 0.0

    @property
    def left(self) -> float:
        return self.seconds - self.spent


class _WindowSearch:
    """The descent for one window, whose rounds take ``cost`` seconds each."""

    def __init__(self, loss: ChainLoss, budget: _WorkBudget, cost: float) -> None:
        self._loss, self._budget, self._cost = loss, budget, cost
        self._settling_cost = SETTLING_ROUNDS * cost
        self._point = loss.start()
        self._descent = ConjugateGradients(loss, self._point, loss.spread)
        self._excesses: list[float] = []
        self._kept = KEPT
        self.gap, self.best = math.inf, np.empty(0)

    def run(self, wider_cost: float) -> bool:
        """Returns whether the search is over, and otherwise a wider window is wanted."""
        budget = self._budget
        while True:
            if len(self._excesses) >= PLAIN_ROUNDS:
                self._loss.remember(self._point)
                self._descent.restart(momentum=True)
            self._excesses.append(self._round())
            self._consider_overtime(wider_cost)
            excess, floor = self._excesses[-1], self._floor()
            if floor and self._wider_pays(wider_cost):
                return False
            near = self._kept * excess <= budget.tolerance
            stalled = not near and floor > STALLED * excess
            if near or stalled or budget.left < self._settling_cost:
                self._settle()
                self._kept = max(self._kept, self.gap / excess) if excess > 0 else self._kept
                self._consider_overtime(wider_cost)
                if self.gap <= budget.tolerance or budget.left < 2 * self._settling_cost:
                    return True
                if stalled:
                    return self._wider_gap(budget.left / wider_cost) >= self.gap
                self._loss.insist()
                self._descent.restart()
                for _ in range(RECOVERY_ROUNDS):
                    self._round()

    def _round(self) -> float:
        """Descend, and return the excess."""
        for _ in range(RESCALINGS):
            for _ in range(ROUND_STEPS // RESCALINGS):
                self._descent.step()
            self._loss.rescale(self._point)
        self._budget.spent += self._cost
        return self._loss.excess(self._point)

    def _settle(self) -> None:
        """Concede the excess, and keep the best certificate on the way."""
        for done, share in enumerate(CONCESSIONS):
            self._loss.concede(share)
            self._descent.restart(momentum=done > 0)
            excess = self._round()
            if (gap := self._loss.gap(self._point)) < self.gap:
                self.gap, self.best = gap, self._point.copy()
            if gap <= max(self._budget.tolerance, SETTLED * excess):
                return

    def _consider_overtime(self, wider_cost: float) -> None:
        budget = self._budget
        if not (self._floor() or budget.left < self._settling_cost):
            return
        expected, sites = self._expected_gap(budget.left), len(self._loss.chain.shapes)
        short = min(expected, self._wider_gap(budget.left / wider_cost)) > budget.overtime_tolerance
        if budget.overtime and short and expected <= NEAR_GAP * sites:
            budget.seconds += budget.overtime
            budget.tolerance, budget.overtime = budget.overtime_tolerance, 0.0

    def _wider_pays(self, cost: float) -> bool:
        """Whether a wider window would reach the tolerance sooner, or else end nearer to it."""
        tolerance, affordable = self._budget.tolerance, int(self._budget.left / cost)
        needed = bisect.bisect(range(affordable), -tolerance, key=lambda r: -self._wider_gap(r))
        wider = self._wider_gap(needed)
        return wider < math.inf and self._expected_gap(needed * cost) > max(tolerance, wider)

    def _floor(self) -> float:
        """Where the excess is heading, if the rest of it falls as 1/steps."""
        rounds = len(self._excesses)
        if rounds < MIN_ROUNDS or rounds * self._cost < PATIENCE * self._budget.seconds:
            return 0.0
        half, last = rounds // 2, self._excesses[-1]
        fall = max(0.0, self._excesses[half - 1] - last)
        return max(0.0, last - fall * half / (rounds - half))

    def _expected_gap(self, seconds: float) -> float:
        """The gap that this window would have settled on after so much more work."""
        floor, rounds = self._floor(), len(self._excesses)
        more = max(0.0, seconds / self._cost - SETTLING_ROUNDS)
        return self._kept * (floor + (self._excesses[-1] - floor) * rounds / (rounds + more))

    def _wider_gap(self, rounds: float) -> float:
        """A wider window's after these rounds, if it has no floor and falls as this one did."""
        if (rounds := rounds - SETTLING_ROUNDS) < MIN_ROUNDS:
            return math.inf
        like = min(int(rounds), len(self._excesses))
        return KEPT * max(0.0, self._excesses[like - 1] - self._floor()) * like / rounds
