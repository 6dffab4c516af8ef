r"""Local coordinates for the two matrices of a VARMA(1,1), in which its ridges are nearly straight.

The model is the predictor $x_{t+1} = F x_t + K w_t$ of $w_t$ by $C x_t$, so that
$\theta = -C F C^{-1}$ and $\phi + \theta = C K$. The coefficients themselves hold $C$ at the
identity, which bends two kinds of ridge. Keeping a root of $\theta$ on the unit circle takes a
curve in them, whereas $C$ and $K$ move no root. And as $C$ nears a singular matrix they run off to
infinity, although the likelihood is smooth there and may rise on the other side.

So a step changes all of $F$, $K$ and $C$. A change of the states' basis does nothing, and is used
to make the step as short as it can be. To first order it is still the same step in $\theta$ and
$\phi$, so their information holds at the centre.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ssjax.models.vector.banded import Banded, Infeasible
from ssjax.runtime.blas import host_lapack


def _kron(left: Float[np.ndarray, "m m"], right: Float[np.ndarray, "m m"]) -> np.ndarray:
    """The map from `X` to `left @ X @ right.T`, by rows. NumPy's own is several times slower."""
    return (left[:, None, :, None] * right[:, None]).reshape(left.size, -1)


class Place(NamedTuple):
    """A point of a chart. `lags` has its MA and AR matrices, and the rest is whitened."""

    lags: Float[np.ndarray, " 2*m*m"]
    transition: Float[np.ndarray, "m m"]
    gain: Float[np.ndarray, "m m"]
    reading: Float[np.ndarray, "m m"]
    inverse: Float[np.ndarray, "m m"]


class Chart:
    """Coordinates that are zero at the values of `centre`."""

    def __init__(self, centre: Banded) -> None:
        self.size = size = centre.shape.series
        identity, every = np.eye(size), np.eye(size**2)
        transition, gain = centre.ar[0] - centre.gain, centre.gain
        self.origin = np.concatenate([transition, gain, identity], axis=None)
        self.root, self.whitener = centre.root, centre.whitener
        # What a step in the coefficients does to F, K and C; and what a change of basis does.
        plain: np.ndarray = np.zeros((3, size**2, 2, size**2))
        plain[0, :, 0], plain[1, :, 0], plain[1, :, 1] = -every, every, every
        turn = _kron(transition, identity) - _kron(identity, transition.T)
        turns = np.array([turn, -_kron(identity, gain.T), every])
        # Each change is measured by about its own effect on the errors. The states' variance can
        # vanish, as where the polynomials cancel, so that of their estimates is added to it.
        spread = centre.prior + host_lapack().dgesv(centre.gram, identity)[2]
        norms = _kron(centre.gram, spread), _kron(centre.gram, identity), _kron(identity, spread)
        weighted = (np.array(norms) @ turns).reshape(-1, size**2).T
        plain, turns = plain.reshape(3 * size**2, -1), turns.reshape(-1, size**2)
        _, basis, indefinite = host_lapack().dposv(weighted.dot(turns), weighted.dot(plain))
        lift = plain if indefinite else plain - turns.dot(basis)
        whiten = _kron(self.whitener, self.root.T)
        self.lift = lift.reshape(-1, size**2).dot(whiten).reshape(lift.shape)

    def place(self, coordinates: Float[np.ndarray, " 2*m*m"]) -> Place:
        matrices = (self.origin + self.lift.dot(coordinates)).reshape(3, self.size, self.size)
        reading = self.root.dot(matrices[2])
        lapack = host_lapack()
        inverse, singular = lapack.dgetri(*lapack.dgetrf(matrices[2])[:2])
        if singular:
            raise Infeasible
        transition, gain = matrices[0].dot(inverse), matrices[1]
        ma = -reading.dot(transition).dot(self.whitener)
        ar = reading.dot(gain).dot(self.whitener) - ma
        lags = np.concatenate([ma, ar], axis=None)
        return Place(lags, transition, gain, matrices[2], inverse)

    def slopes(
        self, place: Place, by_lags: Float[np.ndarray, " 2*m*m"]
    ) -> Float[np.ndarray, " 2*m*m"]:
        """The derivatives by the coordinates, from those by the MA and AR matrices."""
        whitened = self.root.T @ by_lags.reshape(2, self.size, self.size) @ self.whitener.T
        by_ar, by_both = whitened[1], whitened[1] - whitened[0]
        _, transition, gain, reading, inverse = place
        by_transition = reading.T.dot(by_both).dot(inverse.T)
        by_reading = by_ar.dot(gain.T) + by_both.dot(transition.T) - transition.T.dot(by_transition)
        by_matrices = np.concatenate([by_transition, reading.T.dot(by_ar), by_reading], axis=None)
        return by_matrices.dot(self.lift)
