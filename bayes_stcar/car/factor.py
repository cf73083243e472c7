"""The factorisation Q = L diag(d) Lᵀ of a sparse precision matrix."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu


class Factor:
    """Solves, draws and the log-determinant of one symmetric positive definite matrix.

    Vectors are `(n,)`, or `(n, k)` for several at once.

    Args:
        precision: The matrix Q.
        reorder: Permute the nodes to keep the factor sparse. Without it `whiten` treats every
            node of a lattice alike, at several times the cost.

    Raises:
        numpy.linalg.LinAlgError: Q is not positive definite.
    """

    def __init__(self, precision: sparse.sparray, *, reorder: bool = True) -> None:
        # SciPy has no sparse Cholesky, but an LU that never leaves the diagonal is L diag(d) Lᵀ.
        try:
            self._lu = splu(
                sparse.csc_array(precision),
                permc_spec="MMD_AT_PLUS_A" if reorder else "NATURAL",
                diag_pivot_thresh=0.0,
                options={"SymmetricMode": True},
            )
        except RuntimeError as error:
            raise np.linalg.LinAlgError("the precision is singular") from error
        self._pivots = self._lu.U.diagonal()
        self._order = self._lu.perm_c
        if not np.all(self._pivots > 0) or not np.array_equal(self._lu.perm_r, self._order):
            raise np.linalg.LinAlgError("the precision is not positive definite")

    @property
    def log_determinant(self) -> float:
        """log |Q|."""
        return float(np.log(self._pivots).sum())

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """Q⁻¹ times the vectors."""
        return self._lu.solve(np.asarray(vectors, dtype=float))

    def colour(self, noise: np.ndarray) -> np.ndarray:
        """Turn independent N(0, 1) values into an exact draw from N(0, Q⁻¹)."""
        scaled = (noise.T * np.sqrt(self._pivots)).T
        return self.solve((self._lu.L @ scaled)[self._order])

    def whiten(self, field: np.ndarray) -> np.ndarray:
        """Turn a draw from N(0, Q⁻¹) into independent N(0, 1) values, one at each node."""
        permuted = field[np.argsort(self._order)]
        return ((self._lu.U @ permuted).T / np.sqrt(self._pivots)).T[self._order]
