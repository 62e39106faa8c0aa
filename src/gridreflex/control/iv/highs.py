"""A linear program in HiGHS's form."""

import highspy
import numpy as np
from scipy.sparse import csr_array

from gridreflex.control.iv.expansion import Matrix
from gridreflex.grid.tables import Floats

Range = tuple[Floats, Floats]  # lower and upper


def new_solver() -> highspy.Highs:
    solver = highspy.Highs()  # type: ignore[no-untyped-call]
    solver.silent()
    return solver


def load(solver: highspy.Highs, cost: Floats, columns: Range, matrix: Matrix, rows: Range) -> None:
    matrix = csr_array(matrix)
    solver.passModel(
        len(cost),
        matrix.shape[0],
        matrix.nnz,
        int(highspy.MatrixFormat.kRowwise),
        int(highspy.ObjSense.kMinimize),
        0.0,
        cost,
        *columns,
        *rows,
        matrix.indptr[:-1].astype(np.int32),
        matrix.indices.astype(np.int32),
        matrix.data,
        np.zeros(len(cost), np.int32),
    )


def run(solver: highspy.Highs) -> Floats | None:
    """The optimum, if there is one."""
    solver.run()
    if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None
    return np.array(solver.getSolution().col_value)
