"""The fitted model, and its standard error, at new points."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..linear.system import PIECE_ENTRIES, model_jacobian, norm
from ..models.model import Derivatives, Evaluation, Model
from .uncertainty import Uncertainty


def _evaluations(
    model: Model, x: Tensor, alpha: Tensor, s: int, derivatives: Derivatives
) -> Iterator[tuple[slice, Evaluation]]:
    step = max(PIECE_ENTRIES // max(s * model.m * (model.n + alpha.shape[1]), 1), 1)
    for first in range(0, max(len(alpha), 1), step):
        fits = slice(first, first + step)
        yield fits, model.evaluate(alpha[fits], x[fits] if model.per_curve_x else x, derivatives)


def predict(model: Model, x: Tensor, alpha: Tensor, c: Tensor) -> Tensor:
    """`(F, s, m)`."""
    pieces = []
    for fits, (Phi, _, _, offset) in _evaluations(model, x, alpha, c.shape[1], "none"):
        values = torch.einsum("bsmn,bsn->bsm", Phi, c[fits])
        pieces.append(values if offset is None else values + offset)
    return torch.cat(pieces)


def standard_error(model: Model, x: Tensor, alpha: Tensor, c: Tensor, of: Uncertainty) -> Tensor:
    """`(F, s, m)`, to first order in the errors of the unknowns."""
    pieces = []
    for fits, (Phi, D, incidence, _) in _evaluations(model, x, alpha, c.shape[1], "all"):
        G = model_jacobian(D, incidence, c[fits], alpha.shape[1])
        by_v = Phi @ of.coupling_factor[fits] + G @ of.alpha_factor[fits, None]
        pieces.append(norm(torch.cat([Phi @ of.own_factor[fits], by_v], -1), -1))
    return torch.cat(pieces)
