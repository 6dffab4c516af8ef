"""The Hessenberg forms of a time-invariant system."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ssjax.core.arguments import choice
from ssjax.core.errors import InputError
from ssjax.core.matrices.linalg import matmul, sandwich
from ssjax.core.matrices.orthogonal import controller_basis
from ssjax.core.precision import as_leaf, is_traced
from ssjax.runtime.compilation import compiled
from ssjax.series.types import Values


class Hessenberg(NamedTuple):
    """The matrices for the states `basis @ x`, where `basis` is orthogonal.

    `matrix` is the observation matrix in the observer form, and the loading in the controller form.
    """

    basis: Float[Array, "n n"]
    transition: Float[Array, "n n"]
    matrix: Float[Array, "a b"]


@compiled
def _controller_form(transition: Array, loading: Array) -> Hessenberg:
    basis, (size, width) = controller_basis(transition, loading), loading.shape
    return Hessenberg(
        basis,
        sandwich(basis, transition) * (1 - np.tri(size, k=-width - 1)),
        matmul(basis, loading) * (1 - np.tri(size, width, -1)),
    )


def hessenberg(
    transition: Values, matrix: Values, *, form: str = "observer", triangle: str | None = None
) -> Hessenberg:
    """Condense a pair of matrices by an orthogonal change of basis `U`.

    With `form="observer"`, `matrix` is `C`, series by states, and `[C U'; U A U']` is lower
    trapezoidal. With `form="controller"` it is `B`, states by inputs, and `[U B, U A U']` is upper
    trapezoidal. `triangle` gives the other two: the "upper" observer form `[U A U'; C U']` and the
    "lower" controller form `[U A U', U B]`, whose zeros are in the opposite corner. The matrices
    must be concrete, as `U` is not a smooth function of them.

    >>> sj.hessenberg([[0.5, 0.1], [0.2, 0.3]], [[3.0, 4.0]]).matrix.round(6) + 0
    array([[5., 0.]])
    """
    is_observer = choice(form, "form", ("observer", "controller")) == "observer"
    usual = "lower" if is_observer else "upper"
    is_mirrored = triangle is not None and choice(triangle, "triangle", ("lower", "upper")) != usual
    if is_traced(transition, matrix):
        raise InputError("hessenberg needs concrete matrices. Call it outside jit, grad and vmap.")
    square, other = as_leaf(transition, "transition"), as_leaf(matrix, "matrix")
    shapes = f"{square.shape} and {other.shape}"
    if is_observer:
        square, other = square.T, other.T
    if other.ndim != 2 or not other.size or square.shape != (len(other),) * 2:
        wanted = "series by states" if is_observer else "states by inputs"
        raise InputError(
            f"The shapes are {shapes}. Give a square transition, and "
            f"for the {form} form a matrix of {wanted}."
        )
    condensed = _controller_form(square, other[:, ::-1] if is_mirrored else other)
    if is_mirrored:
        condensed = Hessenberg(condensed.basis[::-1], *(each[::-1, ::-1] for each in condensed[1:]))
    return (
        Hessenberg(condensed.basis, condensed.transition.T, condensed.matrix.T)
        if is_observer
        else condensed
    )
