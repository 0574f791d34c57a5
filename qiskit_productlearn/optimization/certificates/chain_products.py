"""Which tiles meet in each term of a site's residual E, and of its gradient."""

import math

import numpy as np

from qiskit_productlearn.optimization.certificates.chain_shapes import SiteShape
from qiskit_productlearn.optimization.certificates.cuts import TransposedSum
from qiskit_productlearn.optimization.certificates.tiles import TileProduct, numbered, upper


class SiteProducts:
    """A factor with a † is given as its ``adjoints``. A Hermitian result fills its upper tiles."""

    def __init__(self, shape: SiteShape) -> None:
        self.shape, self._residual = shape, numbered(shape.rows, shape.rows)
        self._plan_bounds()
        self._plan_carrying()
        self._plan_cuts()

    def _plan_bounds(self) -> None:
        """C·C†, a matrix times C, 1 ⊗ R′ and the partial trace, with weights on the oldest site."""
        rows, weights = self.shape.bound_rows, numbered(self.shape.levels[-1])
        bound = numbered(rows, rows)
        blocks = np.einsum("didj->dij", upper(self._residual).reshape((len(weights), rows) * 2))
        self.root_squared = TileProduct("ik,jk->ij", bound, bound, upper(bound))
        self.times_root = TileProduct("ik,kj->ij", bound, bound, bound)
        self.embed = TileProduct("d,ij->dij", weights, bound, blocks)
        self.trace = TileProduct("d,dij->ij", weights, blocks, upper(bound))

    def _plan_carrying(self) -> None:
        """A·R, then times A†; and E·A, then A† times that. The older sites are p and q."""
        shape = self.shape
        older, newest = math.prod(shape.levels[1:]), shape.levels[0] * shape.right
        operator = numbered(shape.hidden, newest, shape.left)
        half = numbered(shape.hidden, older, newest, older, shape.left)
        square = numbered(shape.earlier_rows, shape.earlier_rows)
        earlier, earlier_upper = (
            m.reshape(older, -1, *half.shape[3:]) for m in (square, upper(square))
        )
        residual, residual_upper = (
            m.reshape((older, newest) * 2) for m in (self._residual, upper(self._residual))
        )
        self.half_tiles = half.size
        self.carry_left = TileProduct("hak,pkql->hpaql", operator, earlier, half)
        self.carry_right = TileProduct("hpaql,hbl->paqb", half, operator, residual_upper)
        self.pull_right = TileProduct("paqb,hbl->hpaql", residual, operator, half)
        self.pull_left = TileProduct("hak,hpaql->pkql", operator, half, earlier_upper)

    def _plan_cuts(self) -> None:
        """(V_S·V_S†)^{T_S} for the empty cuts and for the rest, E^{T_S}·V_S, and V_S·scaling."""
        shape, cuts = self.shape, self.shape.cuts
        groups = TransposedSum((shape.right, *shape.levels), cuts).transposes(self._residual)
        transposes = np.concatenate([group for _, group in groups])
        factors = numbered(len(cuts), shape.rows, shape.right)
        rows, columns = factors[numbered(len(cuts), 1, 1), np.divmod(transposes, shape.rows)]
        self.add_slack, self.add_cuts = (
            TileProduct("sijk,sijk->ij", rows[part], columns[part], upper(self._residual))
            for part in (slice(shape.slacks), slice(shape.slacks, None))
        )
        self.times_factors = TileProduct("sij,sjk->sik", transposes, factors, factors)
        scalings = numbered(len(cuts), shape.right, shape.right)
        self.scale_factors = TileProduct("sik,skj->sij", factors, scalings, factors)
