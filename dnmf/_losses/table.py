"""The one table from the argument `loss` to a loss."""

import math
from numbers import Real

from dnmf._errors import InputError
from dnmf._losses.beta import beta_divergence
from dnmf._losses.itakura_saito import ITAKURA_SAITO
from dnmf._losses.kullback_leibler import KULLBACK_LEIBLER
from dnmf._losses.least_squares import FROBENIUS
from dnmf._losses.loss import Loss

LOSSES = {loss.name: loss for loss in (FROBENIUS, KULLBACK_LEIBLER, ITAKURA_SAITO)}
_NAMED_BETAS = {2.0: FROBENIUS, 1.0: KULLBACK_LEIBLER, 0.0: ITAKURA_SAITO}


def loss_named(loss: object) -> Loss:
    """The loss that a name or a number β stands for."""
    if isinstance(loss, Real) and not isinstance(loss, bool) and math.isfinite(loss):
        return _NAMED_BETAS.get(float(loss)) or beta_divergence(float(loss))
    if isinstance(loss, str) and loss in LOSSES:
        return LOSSES[loss]
    raise InputError(f"Unknown loss {loss!r}. Choose {', '.join(map(str, LOSSES))} or a number β.")
