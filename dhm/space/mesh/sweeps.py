"""Compiled loops over a sparse factor L D L'.

L has a unit diagonal, which is not stored. Column j's entries are start[j]:start[j + 1], in the rising rows `below`.
Row j's are first[j]:first[j + 1], in the columns `left`, and `where` gives their places among the columns' entries.
"""

import numpy as np

from dhm.runtime.jit import Array, Index, inlined, kernel

PANEL = 32  # right-hand sides taken together: enough to fill the vector units, and few enough to stay in the cache


@kernel
def factorise(L: Array, D: Array, start: Index, below: Index, first: Index, left: Index, where: Index) -> None:
    """Overwrite a symmetric matrix's lower triangle and diagonal with its factors. Nothing is conjugated."""
    work = np.zeros_like(D)
    for j in range(D.size):
        for p in range(start[j], start[j + 1]):
            work[below[p]] = L[p]
        for q in range(first[j], first[j + 1]):
            k, at = left[q], where[q]
            scaled = L[at] * D[k]
            D[j] -= scaled * L[at]
            # Unsigned, so that the innermost loop has no tests for negative indices.
            for p in range(np.uint64(at + 1), np.uint64(start[k + 1])):
                work[np.uint64(below[p])] -= scaled * L[p]
        for p in range(start[j], start[j + 1]):
            L[p] = work[below[p]] / D[j]


@kernel
def invert(L: Array, D: Array, start: Index, below: Index) -> None:
    """Overwrite the factors with the inverse's entries in the same places, by Takahashi's recursion."""
    column, total, owner = np.zeros_like(D), np.zeros_like(D), np.full(D.size, -1)
    for j in range(D.size - 1, -1, -1):
        for p in range(start[j], start[j + 1]):
            column[below[p]], total[below[p]], owner[below[p]] = L[p], 0.0, j
        for p in range(start[j], start[j + 1]):
            k = below[p]
            entry, own = column[k], D[k] * column[k]
            for q in range(np.uint64(start[k]), np.uint64(start[k + 1])):
                i = np.uint64(below[q])
                if owner[i] == j:
                    total[i] -= L[q] * entry
                    own += L[q] * column[i]
            total[k] -= own
        D[j] = 1 / D[j]
        for p in range(start[j], start[j + 1]):
            L[p] = total[below[p]]
            D[j] -= column[below[p]] * L[p]


@inlined
def _eliminate(X: Array, j: int, scale: float, values: Array, rows: Index, p: int, end: int, row: Array) -> None:
    """X[j] = scale X[j] - values[p:end] @ X[rows[p:end]], four terms at a time to save loads and stores."""
    for c in range(row.size):
        row[c] = scale * X[j, c]
    while p + 4 <= end:
        v0, v1, v2, v3 = values[p], values[p + 1], values[p + 2], values[p + 3]
        x0, x1, x2, x3 = X[rows[p]], X[rows[p + 1]], X[rows[p + 2]], X[rows[p + 3]]
        for c in range(row.size):
            row[c] -= v0 * x0[c] + v1 * x1[c] + v2 * x2[c] + v3 * x3[c]
        p += 4
    for q in range(p, end):
        v0, x0 = values[q], X[rows[q]]
        for c in range(row.size):
            row[c] -= v0 * x0[c]
    for c in range(row.size):
        X[j, c] = row[c]


@inlined
def _mark_paths(marked: Index, nodes: Index, start: Index, below: Index) -> None:
    """Mark the ways from these nodes to the root of the elimination tree. A solve links them to no other rows."""
    for i in range(nodes.shape[0]):
        for corner in range(3):
            j = nodes[i, corner]
            while not marked[j]:
                marked[j] = True
                if start[j] < start[j + 1]:
                    j = below[start[j]]


@kernel
def sandwich(
    L: Array, D: Array, C: Array, pattern: tuple[Index, ...], a: Index, A: Array, b: Index, B: Array, out: Array
) -> None:
    """out = A K^-1 C K^-1 B', for K = L D L'. A and B have three weights in each row, at the nodes a and b."""
    start, below, first, left, where = pattern
    n, by_row = D.size, L[where]
    X, row = np.empty((n, PANEL)), np.empty(PANEL)
    wanted, reached = np.zeros(n, np.bool_), np.zeros(n, np.bool_)
    _mark_paths(wanted, a, start, below)
    for low in range(0, len(b), PANEL):
        width = min(PANEL, len(b) - low)
        X[:], reached[:] = 0.0, False
        _mark_paths(reached, b[low : low + width], start, below)
        for c in range(width):
            for corner in range(3):
                X[b[low + c, corner], c] += B[low + c, corner]
        for second in (False, True):
            for j in range(n):
                if second or reached[j]:
                    _eliminate(X, j, C[j] if second else 1.0, by_row, left, first[j], first[j + 1], row)
            for j in range(n - 1, -1, -1):
                if wanted[j] or not second:
                    _eliminate(X, j, 1 / D[j], L, below, start[j], start[j + 1], row)
        for i in range(len(a)):
            x0, x1, x2 = X[a[i, 0]], X[a[i, 1]], X[a[i, 2]]
            for c in range(width):
                out[i, low + c] = A[i, 0] * x0[c] + A[i, 1] * x1[c] + A[i, 2] * x2[c]
