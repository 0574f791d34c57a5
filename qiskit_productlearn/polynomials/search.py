"""The polynomial optimiser's multi-start search, over a shell with further smooth limits."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.optimize import minimize

# Maps (points, variables) to values and to the gradients g for which df = Re(g†dx).
Smooth: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

# The price of a squared violation, in units of the objective's size. It is soft enough for
# gradient steps to slide along a limit; the polish then meets the limit exactly.
PENALTY = 10.0
# A step this short, relative to the shell's radius, means that a start has arrived.
ARRIVED = 1e-6
# On the shell ever longer steps may all succeed; beyond this they gain nothing.
MAX_RATE = 1e6
# Starts that end this near each other, relative to the radius, share one polish.
SAME_POINT = 0.05
# The polish aims this far inside the limits, so that its rounding errors do not cross them.
MARGIN = 1e-8
POLISH_STEPS = 100


@dataclass(frozen=True, eq=False)
class Domain:
    """The points with ``low`` ≤ ‖x‖ ≤ ``high`` at which no value of ``limits`` is positive.

    ``limits`` returns (points, limits) values of order 1 and (points, limits, variables) gradients.
    """

    low: float
    high: float
    limits: Smooth | None = None

    def project(self, points: np.ndarray) -> np.ndarray:
        """The nearest points of the shell."""
        norms = np.linalg.norm(points, axis=1, keepdims=True)
        directions = np.where(
            norms > 0, points / np.maximum(norms, 1e-300), np.eye(1, len(points.T))
        )
        return directions * np.clip(norms, self.low, self.high)

    def along(self, points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """The gradients, less any radial part that pushes a point against the shell's wall."""
        squares = np.sum(abs(points) ** 2, axis=1)
        push = np.sum(points.conj() * gradients, axis=1).real / np.maximum(squares, 1e-300)
        wall = np.where(push > 0, self.high, self.low) ** 2
        blocked = abs(squares - wall) < MARGIN * wall
        return gradients - (push * blocked)[:, None] * points

    def allows(self, points: np.ndarray) -> np.ndarray:
        """Which points of the shell meet the limits."""
        if self.limits is None:
            return np.ones(len(points), dtype=bool)
        return np.all(self.limits(points)[0] <= 0, axis=1)


def search(
    objective: Smooth, domain: Domain, starts: np.ndarray, *, steps: int, polishes: int
) -> tuple[np.ndarray, float] | None:
    """The best point of the domain found from ``starts``, and its value; None if none was found.

    All starts climb together for ``steps`` steps with the limits as penalties. Of those that end
    beyond a limit and might still win, the best ``polishes`` are solved exactly by SLSQP.
    """
    starts = domain.project(starts)
    values, gradients = objective(starts)
    size = max(np.ptp(values), domain.high * np.linalg.norm(gradients, axis=1).max()) or 1.0

    def penalized(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = objective(points)
        if domain.limits is None:
            return value / size, gradient / size
        excess, slopes = domain.limits(points)
        excess = np.maximum(excess, 0)
        return (
            value / size - PENALTY * np.sum(excess**2, axis=1),
            gradient / size - 2 * PENALTY * (excess[:, None] @ slopes)[:, 0],
        )

    ends, promise = _climb(penalized, domain, starts, steps)
    points = np.concatenate([ends, starts])
    values = np.concatenate([promise * size, values])
    values[~domain.allows(points)] = -np.inf
    best, best_value = points[np.argmax(values)], values.max()
    for _ in range(polishes):
        leader = np.argmax(promise)
        if promise[leader] * size <= best_value:
            break
        point = _polish(objective, domain, ends[leader], size)[None]
        if domain.allows(point)[0] and (value := objective(point)[0][0]) > best_value:
            best, best_value = point[0], value
        promise[np.linalg.norm(ends - ends[leader], axis=1) <= SAME_POINT * domain.high] = -np.inf
    return (best, float(best_value)) if np.isfinite(best_value) else None


def _climb(
    objective: Smooth, domain: Domain, starts: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Projected gradient ascent with a Barzilai–Borwein step for each start."""
    points = starts.copy()
    values, gradients = objective(points)
    gradients = domain.along(points, gradients)
    rates = np.full(len(points), domain.high**2 / 2)
    moving = np.arange(len(points))
    for _ in range(steps):
        trial = domain.project(points[moving] + rates[moving, None] * gradients[moving])
        trial_values, trial_gradients = objective(trial)
        trial_gradients = domain.along(trial, trial_gradients)
        move = trial - points[moving]
        length = np.sum(abs(move) ** 2, axis=1)
        bend = np.sum(move.conj() * (gradients[moving] - trial_gradients), axis=1).real
        better = trial_values > values[moving]
        rate = rates[moving]
        secant = np.divide(length, bend, out=4 * rate, where=bend > 0)
        ceiling = np.where(better, np.minimum(4 * rate, MAX_RATE * domain.high**2), rate / 3)
        rates[moving] = np.minimum(secant, ceiling)
        taken = moving[better]
        points[taken], values[taken] = trial[better], trial_values[better]
        gradients[taken] = trial_gradients[better]
        moving = moving[length > (ARRIVED * domain.high) ** 2]
        if not moving.size:
            break
    return points, values


def _polish(objective: Smooth, domain: Domain, start: np.ndarray, size: float) -> np.ndarray:
    """A local maximum under the exact constraints, in real coordinates scaled to the unit ball."""
    floor = (domain.low / domain.high) ** 2

    def point(real: np.ndarray) -> np.ndarray:
        return domain.high * np.ascontiguousarray(real).view(complex)[None]

    def slope(gradient: np.ndarray) -> np.ndarray:
        return -domain.high * np.ascontiguousarray(gradient).view(float)

    def loss(real: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective(point(real))
        return -value[0] / size, slope(gradient[0]) / size

    @functools.lru_cache(maxsize=1)
    def room(key: bytes) -> tuple[np.ndarray, np.ndarray]:
        assert domain.limits is not None
        excess, gradients = domain.limits(point(np.frombuffer(key)))
        return -excess[0] - MARGIN, slope(gradients[0])

    constraints = [
        {
            "type": "ineq",
            "fun": lambda r: room(r.tobytes())[0],
            "jac": lambda r: room(r.tobytes())[1],
        },
        {
            "type": "eq" if floor == 1 else "ineq",
            "fun": lambda r: 1 - r @ r,
            "jac": lambda r: -2 * r,
        },
    ]
    if 0 < floor < 1:
        constraints.append({"type": "ineq", "fun": lambda r: r @ r - floor, "jac": lambda r: 2 * r})
    solution = minimize(
        loss,
        (start / domain.high).view(float),
        jac=True,
        method="SLSQP",
        constraints=constraints,
        options={"maxiter": POLISH_STEPS, "ftol": MARGIN / 10},
    )
    return domain.project(point(solution.x))[0] if np.isfinite(solution.x).all() else start
