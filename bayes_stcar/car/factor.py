"""Factorisations of a sparse precision matrix Q. Vectors are `(n,)`, or `(n, k)` for several at once.

Both kinds raise `numpy.linalg.LinAlgError` if Q is not positive definite.
"""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

_WIDEST_BAND = 200
_WIDEST_BAND_PER_NEIGHBOUR = 12


class BandFactor:
    """Q = L Lᵀ in the nodes' own order, which suits a lattice numbered row by row."""

    def __init__(self, precision: sparse.sparray) -> None:
        lower = sparse.tril(precision, format="coo")
        offsets = lower.row - lower.col
        band = np.zeros((offsets.max() + 1, lower.shape[0]), order="F")
        band[offsets, lower.col] = lower.data
        self._band = linalg.cholesky_banded(band, lower=True, overwrite_ab=True, check_finite=False)
        self.log_determinant = float(2 * np.log(self._band[0]).sum())

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """Q⁻¹ times the vectors."""
        return linalg.cho_solve_banded((self._band, True), vectors, check_finite=False)

    def colour(self, noise: np.ndarray) -> np.ndarray:
        """Turn independent N(0, 1) values into an exact draw from N(0, Q⁻¹)."""
        columns = noise.reshape(len(noise), -1)
        return linalg.lapack.dtbtrs(self._band, columns, uplo="L", trans="T")[0].reshape(noise.shape)

    def whiten(self, field: np.ndarray) -> np.ndarray:
        """The inverse of `colour` for one field: each node's standardised error given all later nodes."""
        return linalg.blas.dtbmv(len(self._band) - 1, self._band, field, lower=1, trans=1)


class SparseFactor:
    """Q = L diag(d) Lᵀ in an order that keeps L sparse, which suits any graph."""

    def __init__(self, precision: sparse.sparray) -> None:
        # SciPy has no sparse Cholesky, but an LU that never leaves the diagonal is L diag(d) Lᵀ.
        try:
            self._lu = splu(
                sparse.csc_array(precision),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.0,
                options={"SymmetricMode": True},
            )
        except RuntimeError as error:
            raise np.linalg.LinAlgError("the precision is singular") from error
        self._pivots = self._lu.U.diagonal()
        if not np.all(self._pivots > 0) or not np.array_equal(self._lu.perm_r, self._lu.perm_c):
            raise np.linalg.LinAlgError("the precision is not positive definite")
        self.log_determinant = float(np.log(self._pivots).sum())

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """Q⁻¹ times the vectors."""
        return self._lu.solve(np.asarray(vectors, dtype=float))

    def colour(self, noise: np.ndarray) -> np.ndarray:
        """Turn independent N(0, 1) values into an exact draw from N(0, Q⁻¹)."""
        scaled = (noise.T * np.sqrt(self._pivots)).T
        return self.solve((self._lu.L @ scaled)[self._lu.perm_c])


def cholesky(precision: sparse.sparray) -> BandFactor | SparseFactor:
    """Factorise Q in whichever way is faster: LAPACK wins while the band is narrow or well filled."""
    entries = precision.tocoo()
    widest = max(_WIDEST_BAND, _WIDEST_BAND_PER_NEIGHBOUR * entries.nnz / entries.shape[0])
    return BandFactor(entries) if (entries.row - entries.col).max() <= widest else SparseFactor(precision)
