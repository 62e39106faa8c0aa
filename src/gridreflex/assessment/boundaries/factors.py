"""LU factors for thousands of solves, where SuperLU's own solve would take most of the time."""

from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridreflex.grid.tables import Floats, Ints

# Below this many unknowns, loading the compiled loops costs more than they save.
_COMPILED_FROM = 2000

_Triangle: TypeAlias = tuple[Any, Any, Floats, Floats, Any]


class Factors:
    """Solves with `matrix[equations][:, unknowns]`, so that no solve has to permute anything.

    The matrix must be in a good elimination order already. Raises RuntimeError if it is singular.
    """

    def __init__(self, matrix: "sparse.csc_array[np.float64]") -> None:
        lu = splu(matrix, "NATURAL", diag_pivot_thresh=1e-3, relax=1, panel_size=1)
        self._lu: Any = lu
        self._triangles: dict[bool, list[_Triangle]] = {}
        self.equations: Ints = np.arange(matrix.shape[0])
        self.unknowns: Ints = self.equations
        if matrix.shape[0] >= _COMPILED_FROM:
            self.equations, self.unknowns = np.argsort(lu.perm_r), np.argsort(lu.perm_c)
            lower, upper = lu.L, lu.U
            self._triangles = {
                False: [_triangle(lower, 1), _triangle(upper, -1)],
                True: [_triangle(upper.T, 1), _triangle(lower.T, -1)],
            }

    def solve(self, right: Floats, *, transposed: bool = False) -> Floats:
        """For one right-hand side or a column of each. `right` may be overwritten."""
        if not self._triangles:
            return np.asarray(self._lu.solve(right, "T" if transposed else "N"))
        from gridreflex.assessment.boundaries import kernels

        x = np.ascontiguousarray(right)
        substitute = kernels.substitute if x.ndim == 1 else kernels.substitute_columns
        for triangle in self._triangles[transposed]:
            substitute(*triangle, x)
        return x


def _triangle(matrix: Any, direction: int) -> _Triangle:
    """The kernels' arguments. Unsigned indices spare them the test for negative ones."""
    diagonal = matrix.diagonal()
    rest = sparse.csr_array(matrix - sparse.diags_array(diagonal))
    order = np.arange(len(diagonal), dtype=np.uint32)[::direction].copy()
    start, column = rest.indptr.astype(np.uint32), rest.indices.astype(np.uint32)
    return start, column, rest.data, 1 / diagonal, order


def load_kernels(unknowns: int) -> None:
    """Compile or load now what a system of up to this size will need."""
    if unknowns >= _COMPILED_FROM:
        factors = Factors(sparse.eye_array(_COMPILED_FROM, format="csc"))
        factors.solve(np.zeros(_COMPILED_FROM))
        factors.solve(np.zeros((_COMPILED_FROM, 2)))
