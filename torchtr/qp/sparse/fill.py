"""What the factors of a KKT matrix will cost, found before any is allocated.

QDLDL orders and allocates in one call. So the count rests on SuperLU's minimum-degree ordering, a close
relative of its own, which an incomplete factorisation that drops everything gives away.
"""

import numpy as np

from ...batch.compilation import compile_function
from ...linalg import Pattern

# Rows with more entries than this times √size come last, as in AMD. It saves the ordering much time.
DENSE_DEGREE = 10


def measure_fill(hessian: Pattern, rows: Pattern, max_entries: int) -> tuple[float, float]:
    """Measure the entries of L, and the operations that compute them. The count ends beyond `max_entries`."""
    from scipy import sparse
    from scipy.sparse.linalg import spilu

    blocks = [
        [hessian.structure, rows.structure.T],
        [rows.structure, sparse.eye_array(rows.shape[0], dtype=bool)],
    ]
    graph = sparse.block_array(blocks, format="csc").astype(float)
    degrees = np.diff(graph.indptr)
    is_dense = degrees > DENSE_DEGREE * np.sqrt(len(degrees))
    thin = (~is_dense).nonzero()[0]
    if len(thin):
        dominant = sparse.csc_matrix(graph[thin][:, thin] + sparse.diags_array(1e3 * degrees[thin]))
        options = {"SymmetricMode": True}
        thin = thin[spilu(dominant, 1.0, 1.0, permc_spec="MMD_AT_PLUS_A", options=options).perm_c.argsort()]
    order = np.r_[thin, is_dense.nonzero()[0]]
    ordered = sparse.triu(graph[order][:, order], 1, "csc")
    counts = (
        1.0
        * analyse_columns(ordered.indptr.astype(np.int64), ordered.indices.astype(np.int64), max_entries)[0]
    )
    return float(counts.sum()), float(counts @ counts)


@compile_function
def analyse_columns(starts: np.ndarray, rows: np.ndarray, max_entries: int) -> tuple[np.ndarray, np.ndarray]:
    """Count the entries in each column of L, and find its parent in the elimination tree.

    Row k of L holds the paths up the elimination tree from the entries of column k (Liu, 1990).
    """
    size, total = len(starts) - 1, 0
    parents, visitors, counts = np.full(size, -1), np.arange(size), np.zeros(size, np.int64)
    for column in range(size):
        for node in rows[starts[column] : starts[column + 1]]:
            while node != column and visitors[node] != column:
                if parents[node] < 0:
                    parents[node] = column
                visitors[node], total = column, total + 1
                counts[node] += 1
                node = parents[node]
        if total > max_entries:
            break
    return counts, parents
