"""Dense linear algebra that never hands LAPACK a batch.

On a CPU, jaxlib's batched LAPACK calls wait for XLA's thread pool while they occupy one of its
threads. As many such calls at once as there are threads never return, and on two cores that is two.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Inexact, Int

from diffchain._base.batching import each_matrix, singly_on_cpu
from diffchain._base.jit import exact

Factors = tuple[Inexact[Array, "n n"], Int[Array, " n"]]
Matrices = Inexact[Array, "... n n"]
Columns = Inexact[Array, "n k"]

_LARGE = 32  # Rows.


def lu_factor(matrix: Inexact[Array, "n n"]) -> Factors:
    """The LU factors, and the permutation of the rows. They carry no derivative.

    The factors are transposed, which is how they lie in LAPACK's memory.
    """

    def factorize(matrix: Array) -> tuple[Array, ...]:
        lu, pivots, order = jax.lax.linalg.lu(matrix)
        return lu.mT, pivots, order

    def on_cpu(matrix: Array) -> Factors:
        lu, pivots = each_matrix(lambda one: factorize(one)[:2])(matrix)
        return lu, _permutation(pivots)

    return singly_on_cpu(lambda x: factorize(x)[::2], on_cpu)(jax.lax.stop_gradient(matrix))


def _permutation(pivots: Int[Array, " n"]) -> Int[Array, " n"]:
    """The source of each row, from LAPACK's pivots.

    JAX's own loop for this takes half as long as a small LU.
    """

    def swap(rows: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        return jnp.where(rows == pair[0], pair[1], jnp.where(rows == pair[1], pair[0], rows)), None

    rows = jnp.arange(len(pivots), dtype=pivots.dtype)
    return jax.lax.scan(swap, rows, (rows, pivots), reverse=True)[0]


_triangular = functools.partial(jax.lax.linalg.triangular_solve, left_side=True)


def solve_triangular(matrix: Inexact[Array, "n n"], right: Columns) -> Columns:
    """Solve with an upper triangular matrix. The result has no derivative."""
    return singly_on_cpu(_triangular, each_matrix(_triangular))(matrix, right)


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def lu_solve(factors: Factors, right: Columns, transpose: bool) -> Columns:
    """Solve with a matrix or its transpose, given the matrix's LU factors.

    JAX can transpose this solve, but cannot differentiate it.
    """

    def triangles(lu: Array, right: Array) -> Array:
        for lower in (False, True) if transpose else (True, False):
            right = _triangular(
                lu.mT, right, lower=lower, unit_diagonal=lower, transpose_a=transpose
            )
        return right

    (lu, order), both = factors, singly_on_cpu(triangles, each_matrix(triangles))
    return both(lu, right)[jnp.argsort(order)] if transpose else both(lu, right[order])


lu_solve.defvjp(
    lambda factors, right, transpose: (lu_solve(factors, right, transpose), factors),
    lambda transpose, factors, right: (None, lu_solve(factors, right, not transpose)),
)


@exact
def solve(matrix: Inexact[Array, "n n"], right: Columns, factors: Factors | None = None) -> Columns:
    """matrix⁻¹·right, with implicit derivatives. Pass the `factors` if they are known."""
    known = lu_factor(matrix) if factors is None else factors
    return jax.lax.custom_linear_solve(
        lambda columns: matrix @ columns,
        right,
        solve=lambda _, right: lu_solve(known, right, False),
        transpose_solve=lambda _, right: lu_solve(known, right, True),
    )


def eliminate(matrix: Inexact[Array, "n n"], right: Columns) -> Columns:
    """matrix⁻¹·right on a CPU, without derivatives. LAPACK permutes `right` with the matrix."""

    def one(matrix: Array, right: Array) -> Array:
        upper = jax.lax.linalg.lu(jnp.vstack([matrix.T, right.T]).T)[0]
        return _triangular(*jnp.split(upper, [len(matrix)], axis=1))

    return each_matrix(one)(matrix, right)


@jax.custom_jvp
def invert(matrices: Matrices) -> Matrices:
    """The inverses of small matrices."""
    return invert_with_phase(matrices)[0]


@invert.defjvp
@exact
def _invert_jvp(primals: tuple[Matrices], tangents: tuple[Matrices]) -> tuple[Matrices, Matrices]:
    inverse = invert(*primals)
    return inverse, -inverse @ tangents[0] @ inverse


def invert_in_few_steps(matrices: Matrices) -> Matrices:
    """The inverses. A GPU leaves large ones to its library, as `invert` takes a step for each row.

    A CPU does not: LAPACK would wake its threads for each, which on a busy machine costs far more.
    """
    if matrices.shape[-1] < _LARGE:
        return invert(matrices)
    return jax.lax.platform_dependent(matrices, cpu=invert, default=jnp.linalg.inv)


@jax.jit  # A solver inverts matrices of one shape several times, which are then traced once.
def invert_with_phase(matrices: Matrices) -> tuple[Matrices, Inexact[Array, "..."]]:
    """The inverses, and numbers with the phase of the determinants, which cannot overflow."""
    return jnp.vectorize(_gauss_jordan, signature="(n,n)->(n,n),()")(matrices)


def _gauss_jordan(
    matrix: Inexact[Array, "n n"],
) -> tuple[Inexact[Array, "n n"], Inexact[Array, ""]]:
    """The inverse and the determinant's phase, by elimination in place with row pivoting."""
    index = jnp.arange(len(matrix), dtype=jnp.int32)

    def exchange(column: Array, state: tuple) -> tuple:
        matrix, pivots, used_for, phase = state
        down = matrix[:, column]
        row = jnp.argmax(jnp.where(used_for < 0, down.real**2 + down.imag**2, -1))
        pivot = down[row]
        along = jnp.where(index == column, 1, matrix[row]) * (1 / pivot)
        rest = jnp.where(index[None] == column, 0, matrix) - down[:, None] * along[None]
        return (
            jnp.where(index[:, None] == row, along[None], rest),
            jnp.where(index == column, row.astype(index.dtype), pivots),
            jnp.where(index == row, column.astype(index.dtype), used_for),
            phase * pivot * (1 / (jnp.abs(pivot.real) + jnp.abs(pivot.imag))),
        )

    start = matrix, index, jnp.full_like(index, -1), jnp.ones((), matrix.dtype)
    matrix, pivots, used_for, phase = jax.lax.fori_loop(0, len(matrix), exchange, start)
    inversions = ((pivots[:, None] > pivots[None]) & (index[:, None] < index[None])).sum()
    return matrix[pivots[:, None], used_for[None, :]], jnp.where(inversions % 2, -phase, phase)


@jax.custom_jvp
def determinant_of_one_minus(matrix: Inexact[Array, "n n"]) -> Inexact[Array, ""]:
    """det(1 − matrix), with the right derivatives at a single or a double zero.

    The pivots are sought within columns, so a column may be far larger than the others. A CPU
    subtracts within its loop over a batch, which spares it a copy of all the matrices.
    """
    if len(matrix) == 2:
        return _fully_pivoted(matrix)
    return singly_on_cpu(_product_of_pivots, each_matrix(_product_of_pivots))(matrix)


@determinant_of_one_minus.defjvp
def _determinant_jvp(primals: tuple[Matrices], tangents: tuple[Matrices]) -> tuple[Array, Array]:
    return determinant_of_one_minus(*primals), jax.jvp(_fully_pivoted, primals, tangents)[1]


def _product_of_pivots(matrix: Inexact[Array, "n n"]) -> Inexact[Array, ""]:
    """det(1 − matrix) from the library's LU factors."""
    n = len(matrix)
    lu, pivots, _ = jax.lax.linalg.lu(jnp.eye(n, dtype=matrix.dtype) - matrix)
    diagonal = lu.T.ravel()[:: n + 1]
    return jnp.where(pivots == jnp.arange(n), diagonal, -diagonal).prod()


def _fully_pivoted(matrix: Inexact[Array, "n n"]) -> Inexact[Array, ""]:
    """det(1 − matrix) by a slower elimination, which can be differentiated at a zero.

    Full pivoting leaves the small pivots for the last 2 × 2 block, which needs no division.
    """
    n = len(matrix)
    index, matrix = jnp.arange(n), jnp.eye(n, dtype=matrix.dtype) - matrix

    def eliminate(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        matrix, product = state
        left = jnp.minimum(index[:, None], index[None]) >= k
        row, column = jnp.divmod(jnp.where(left, jnp.abs(matrix), -1).argmax(), n)
        rows, columns = (
            jnp.where(index == k, other, jnp.where(index == other, k, index))
            for other in (row, column)
        )
        matrix = matrix[rows][:, columns]
        pivot = matrix[k, k]
        matrix -= jnp.outer(matrix[:, k], matrix[k]) / jnp.where(pivot == 0, 1, pivot)
        return (matrix, product * jnp.where((row == k) == (column == k), pivot, -pivot)), None

    (matrix, product), _ = jax.lax.scan(
        eliminate, (matrix, jnp.ones_like(matrix[0, 0])), index[:-2]
    )
    (a, b), (c, d) = matrix[-2:, -2:]
    return product * (a * d - b * c)


def hermitian_eigenpairs(matrices: Matrices) -> tuple[Inexact[Array, "... n"], Matrices]:
    """The rising eigenvalues and their vectors, as columns. They carry no derivative."""
    one = singly_on_cpu(lambda matrix: tuple(jnp.linalg.eigh(matrix)))
    return jnp.vectorize(one, signature="(n,n)->(n),(n,n)")(jax.lax.stop_gradient(matrices))


def eigenpairs(matrices: Matrices) -> tuple[Complex[Array, "... n"], Matrices]:
    """The eigenvalues of any matrices, and unit vectors as columns. They carry no derivative."""
    one = singly_on_cpu(lambda matrix: tuple(jnp.linalg.eig(matrix)))
    return jnp.vectorize(one, signature="(n,n)->(n),(n,n)")(jax.lax.stop_gradient(matrices))


def singular_triplets(matrix: Inexact[Array, "n n"]) -> tuple[Matrices, Array, Matrices]:
    """The SVD: U, the falling singular values, and V†. They carry no derivative."""
    return singly_on_cpu(lambda x: tuple(jnp.linalg.svd(x)))(jax.lax.stop_gradient(matrix))


@jax.custom_jvp
@exact
def pseudo_inverse(matrices: Matrices) -> Matrices:
    """The Moore-Penrose inverses. Derivatives hold while the rank stays the same."""
    one = singly_on_cpu(lambda matrix: jnp.linalg.pinv(matrix))
    return jnp.vectorize(one, signature="(n,n)->(n,n)")(matrices)


@pseudo_inverse.defjvp
@exact
def _pseudo_inverse_jvp(
    primals: tuple[Matrices], tangents: tuple[Matrices]
) -> tuple[Matrices, Matrices]:
    (matrix,), (change,) = primals, tangents
    inverse = pseudo_inverse(matrix)
    adjoint, back = inverse.conj().mT, change.conj().mT
    # The last two terms turn the range and the null space (Golub and Pereyra, 1973).
    return inverse, (
        -inverse @ change @ inverse
        + inverse @ adjoint @ (back - back @ matrix @ inverse)
        + (back - inverse @ matrix @ back) @ adjoint @ inverse
    )
