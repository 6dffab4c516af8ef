"""Whether a transfer function's steady start leaves a transient in its first errors."""

import numpy as np
from jaxtyping import Array, Float

from ssjax.core.errors import warn
from ssjax.estimation.likelihood import guarded_likelihood
from ssjax.kernels.filter import Filter
from ssjax.kernels.sample import Block, Sample
from ssjax.models.base import Model
from ssjax.models.composite.transfer import TransferFunction
from ssjax.models.queries import unwrapped
from ssjax.runtime.compilation import compiled

_LEVEL = 0.001


@compiled
def _errors(model: Model, sample: Sample, *, filter: Filter) -> Float[Array, "rows m"] | None:
    return guarded_likelihood(model, sample, filter).errors


def warn_of_transient(model: Model, block: Block, filter: Filter) -> None:
    """A score test at the estimates. The errors are linear in the data, and so in a transient."""
    if not isinstance(plain := unwrapped(model), TransferFunction):
        return
    sample = block.sample()
    if not (shapes := plain.transients(np.asarray(sample.exog))).size:
        return
    size, errors = np.nanstd(sample.y), np.ravel(_errors(model, sample, filter=filter))
    moved = (sample.replace(y=sample.y + size * each[:, None]) for each in shapes)
    design = np.stack([np.ravel(_errors(model, each, filter=filter)) - errors for each in moved], 1)
    if not np.isfinite(design).all():
        return
    sizes, _, rank, _ = np.linalg.lstsq(design, errors, rcond=1e-8)
    from scipy.special import chdtri

    if rank and (stat := ((design @ sizes) ** 2).sum()) > chdtri(rank, _LEVEL):
        warn(
            "The first residuals hold a transient: the inputs were already moving before the "
            f"sample, which presample='steady' ignores (chi-square {stat:.1f} on {rank} degrees of "
            "freedom). It can bias the estimates. Give the TransferFunction presample='diffuse'."
        )
