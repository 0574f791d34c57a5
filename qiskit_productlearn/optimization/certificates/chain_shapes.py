"""The sizes of a chain's inequalities, and the time that a step of their search takes."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from qiskit_productlearn.optimization.certificates.cuts import Cut

# A row of the largest tile fills the widest vector register.
MAX_SIDE = 8
# Each V_S has a column for each level of the bond, and cuts are repeated until there are as many
# columns as rows. The empty cut has this share more, and is repeated at least so often.
SLACK_SHARE, MIN_SLACKS = 0.25, 3
# Sites are stacked until their inequalities have this many entries, which fit the cache.
STACK_ENTRIES = 2**16
# The seconds of a step on one core: the overhead of a stack and of a site; a product of two tiles,
# and each of its multiplications; and an entry of an inequality.
STACK_SECONDS, SITE_SECONDS = 1.2e-4, 5e-6
TILE_SECONDS, MULTIPLY_SECONDS, ENTRY_SECONDS = 7e-9, 9e-11, 1.8e-8
# Threads pay from this many seconds a step, and a second core then gains about this factor.
THREADED_SECONDS, THREAD_GAIN = 0.02, 1.6

# The (left, levels, hidden, right) shapes of a chain's tensors.
Shapes = Sequence[tuple[int, ...]]


class SiteShape(NamedTuple):
    """A site's inequality, with its bonds counted in tiles of this ``side``.

    ``levels`` are those of the site and of the window before it, the newest first.
    """

    levels: tuple[int, ...]
    left: int
    hidden: int
    right: int
    side: int

    @property
    def rows(self) -> int:
        """The rows of tiles in the inequality."""
        return self.right * math.prod(self.levels)

    @property
    def earlier_rows(self) -> int:
        """Those of the R before the site."""
        return self.left * math.prod(self.levels[1:])

    @property
    def bound_rows(self) -> int:
        """Those of the R′ after it."""
        return self.right * math.prod(self.levels[:-1])

    @property
    def slacks(self) -> int:
        return max(MIN_SLACKS, int(SLACK_SHARE * math.prod(self.levels)))

    @property
    def repeats(self) -> int:
        return math.ceil(math.prod(self.levels) / 2 ** len(self.levels))

    @property
    def cuts(self) -> list[Cut]:
        """The empty cuts, and then every set of the sites, of which the newest is digit 1."""
        digits = range(1, len(self.levels) + 1)
        cuts = [cut for size in digits for cut in itertools.combinations(digits, size)]
        return [()] * self.slacks + cuts * self.repeats


def stacks(shapes: Shapes, window: int) -> Iterator[tuple[range, SiteShape]]:
    """Runs of sites of one shape, from the first site that has a whole window before it."""
    bond = max(shape[3] for shape in shapes)
    # The even side that covers the widest bond in the fewest tiles, with the least padding.
    side = 2 * math.ceil(bond / math.ceil(bond / MAX_SIDE) / 2)

    def site_shape(site: int) -> SiteShape:
        left, _, hidden, right = shapes[site]
        levels = tuple(shape[1] for shape in shapes[site - window : site + 1])[::-1]
        return SiteShape(levels, math.ceil(left / side), hidden, math.ceil(right / side), side)

    for shape, run in itertools.groupby(range(window, len(shapes)), site_shape):
        sites, count = list(run), max(1, STACK_ENTRIES // (shape.rows * side) ** 2)
        for first in sites[::count]:
            yield range(first, min(first + count, sites[-1] + 1)), shape


def step_seconds(shapes: Shapes, window: int) -> float:
    """A step's time on two cores."""
    return _core_seconds(shapes, window) / (THREAD_GAIN if threads_pay(shapes, window) else 1)


def threads_pay(shapes: Shapes, window: int) -> bool:
    return _core_seconds(shapes, window) > THREADED_SECONDS


def _core_seconds(shapes: Shapes, window: int) -> float:
    runs = stacks(shapes, window)
    return sum(STACK_SECONDS + len(sites) * _site_seconds(shape) for sites, shape in runs)


def _site_seconds(shape: SiteShape) -> float:
    columns = (shape.slacks + shape.repeats * 2 ** len(shape.levels)) * shape.right
    cuts = columns * shape.rows * (1.5 * shape.rows + shape.right)
    carried = 1.5 * shape.hidden * shape.left * shape.rows * (shape.rows + shape.earlier_rows)
    products = cuts + carried + 2.5 * shape.bound_rows**3
    tile = TILE_SECONDS + MULTIPLY_SECONDS * shape.side**3
    return SITE_SECONDS + products * tile + ENTRY_SECONDS * (shape.rows * shape.side) ** 2
