"""What a fit minimizes, point by point. csrc/fit/loss.h is the same in C++.

Every loss is about the squared weighted residual where that is small. The robust ones are SciPy's,
and Poisson's is the deviance.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._backends.fit_signatures import LossKind
from .system import weigh

LOSSES = {kind.name.lower(): kind for kind in LossKind}


@dataclass(frozen=True)
class Loss:
    """The sum of squares. Its subclasses are the others."""

    name: str = "linear"
    scale: float = 1.0

    def values(
        self, y: Tensor, model: Tensor, weights: Tensor | None, exact: bool = False
    ) -> Tensor:
        """The loss at each point, in units of `scale^2`."""
        return weigh(y - model, weights).square()

    def pull(self, y: Tensor, model: Tensor, weights: Tensor | None) -> Tensor:
        """Half the rate at which the loss falls as the weighted model rises."""
        return weigh(y - model, weights)

    def expand(
        self, y: Tensor, model: Tensor, weights: Tensor | None, safe_share: Tensor
    ) -> tuple[Tensor, Tensor]:
        """a and b, such that the loss changes as `(b - a change)^2` does when the model changes.

        `a^2` is the curvature, but at least `safe_share` of one that is safe far from the minimum.
        """
        raise NotImplementedError

    def repaired(self, y: Tensor, model: Tensor) -> Tensor:
        """A point to expand at, where the model will not do."""
        return model.where(model.isfinite(), y)

    def is_impossible(self, y: Tensor, model: Tensor) -> Tensor:
        """Where the data could not have come from the model."""
        return torch.zeros_like(y, dtype=torch.bool)


class Robust(Loss):
    """`rho(e^2)`, where e is the weighted residual over the scale."""

    def values(
        self, y: Tensor, model: Tensor, weights: Tensor | None, exact: bool = False
    ) -> Tensor:
        e = weigh(y - model, weights) / self.scale
        if self.name == "huber":
            return torch.where(e.abs() > 1, 2 * e.abs() - 1, e * e)
        return (e * e).log1p() if self.name == "cauchy" else 2 * e * e / (1 + (1 + e * e).sqrt())

    def slopes(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """`rho'`, which is a safe curvature, and the true curvature as a part of that."""
        e = residual / self.scale
        if self.name == "huber":
            return 1 / e.abs().clamp(min=1), (e.abs() <= 1).to(e)
        inverse = 1 / (1 + e * e)
        return (inverse, 2 * inverse - 1) if self.name == "cauchy" else (inverse.sqrt(), inverse)

    def pull(self, y: Tensor, model: Tensor, weights: Tensor | None) -> Tensor:
        residual = weigh(y - model, weights)
        return residual * self.slopes(residual)[0]

    def expand(
        self, y: Tensor, model: Tensor, weights: Tensor | None, safe_share: Tensor
    ) -> tuple[Tensor, Tensor]:
        residual = weigh(y - model, weights)
        slope, curvature = self.slopes(residual)
        curvature = curvature.maximum(safe_share)
        root = (slope * curvature).sqrt()
        return weigh(root, weights), residual * root / curvature


class Poisson(Loss):
    """`2 (model - y + y log(y / model))`. The safe curvature is Fisher's, `1 / model`.

    Where there are no counts the loss would fall for ever with the model, so a stiff penalty on
    `model^2` holds it at zero. Where there are, a model that underflows continues the loss along
    its tangent, so that a poor start can recover. The `exact` loss is infinite there.
    """

    @staticmethod
    def least(dtype: torch.dtype) -> float:
        """The model below which the loss is continued."""
        return 2.0**-100 if dtype == torch.float32 else 2.0**-900

    @staticmethod
    def softness(dtype: torch.dtype) -> float:
        """About how far the penalty lets the model below zero."""
        return 2.0**-17 if dtype == torch.float32 else 2.0**-32

    def values(
        self, y: Tensor, model: Tensor, weights: Tensor | None, exact: bool = False
    ) -> Tensor:
        y, model = weigh(y, weights), weigh(model, weights)
        counted, least = y > 0, self.least(y.dtype)
        ratio = torch.where(counted, model.clamp(min=least), 1) / torch.where(counted, y, 1)
        shortfall = torch.inf if exact else 1 - model.clamp(max=least) / least
        with_counts = ratio - 1 - ratio.log() + torch.where(counted & (model < least), shortfall, 0)
        empty = 2 * model + model.clamp(max=0).square() / self.softness(y.dtype)
        return torch.where(counted, 2 * y * with_counts, empty)

    def pull(self, y: Tensor, model: Tensor, weights: Tensor | None) -> Tensor:
        y, model = weigh(y, weights), weigh(model, weights)
        # Without counts the ratio is there for its derivative by y, whose own must stay in range.
        usable = (y > 0) | (model > torch.finfo(y.dtype).tiny ** 0.3)
        ratio = y * usable / torch.where(usable, model.clamp(min=self.least(y.dtype)), 1)
        penalty = torch.where((y == 0) & (model < 0), model / self.softness(y.dtype), 0)
        return weigh(ratio - 1 - penalty, weights)

    def expand(
        self, y: Tensor, model: Tensor, weights: Tensor | None, safe_share: Tensor
    ) -> tuple[Tensor, Tensor]:
        counted = y > 0
        floors = model.clamp(min=self.least(y.dtype)), model.clamp(min=self.softness(y.dtype))
        mean, negative = torch.where(counted, *floors), model.clamp(max=0) * ~counted
        root = torch.where(negative < 0, mean, y.maximum(safe_share * mean)).sqrt()
        return weigh(root / mean, weights), weigh((y - mean - negative) / root, weights)

    def repaired(self, y: Tensor, model: Tensor) -> Tensor:
        return model.where(model.isfinite() & ((model > 0) | (y == 0)), y.clamp(min=1))

    def is_impossible(self, y: Tensor, model: Tensor) -> Tensor:
        return (y > 0) & (model < 0)
