"""The fitted model, and its standard error, at new points."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..._base.torch_private import transform_active
from ..._base.tuning import PIECE_ENTRIES
from ..._base.warning import warn
from ..._ops.base.arithmetic import times
from ..arrays import as_tensor, first
from ..linear.system import model_jacobian, norm
from ..models.definition import Definition, located
from ..models.model import Derivatives, Evaluation, Form, Model
from ..models.probe import Probe
from ..models.tangents import pushforward
from ..problem.data import read_x
from .uncertainty import Uncertainty


@dataclass
class Fitted:
    """F fits as the iteration saw them: real, in its precision, and from its origin."""

    definition: Definition | None
    form: Form
    x: Tensor  # common, or (F, s, ...)
    alpha: Tensor  # (F, k)
    coefficients: Tensor  # (F, s, n)
    origin: Tensor | None = None  # (1,) or (F, s, 1)
    local: tuple[bool, ...] = ()  # the parts that are measured from it
    model: Model | None = None  # that of the fit, unless this was loaded
    probe: Probe | None = None  # of the user's functions, as they were

    def one_curve(self, i: int, j: int) -> "Fitted":
        """Curve j of fit i."""
        x = self.x[i, j] if self.form.per_curve_x else self.x
        origin = self.origin if self.origin is None or self.origin.ndim == 1 else self.origin[i, j]
        alpha, c = self.alpha[i, None], self.coefficients[i, j, None, None]
        form = self.form._replace(per_curve_x=False)
        return replace(self, form=form, x=x, origin=origin, alpha=alpha, coefficients=c)

    def at(
        self, x: Any, curves: tuple[int, ...], per_curve_x: bool | None, with_errors: bool
    ) -> "Prediction":
        """At points that by default are laid out as in the fit, whose `curves` have that shape."""
        if self.definition is None:
            raise ValueError("FitResult: this needs the model; pass `basis` to from_state_dict.")
        per_curve_x = self.form.per_curve_x if per_curve_x is None else per_curve_x
        x, (F, s, _) = as_tensor("x", x), self.coefficients.shape
        is_scalar = x.ndim == 0 and self.x.ndim == 1 + 2 * self.form.per_curve_x
        per_curve_x = per_curve_x and not is_scalar
        x = read_x(x[None] if is_scalar else x, self.alpha, curves if per_curve_x else None)
        x = x.unflatten(0, (F, s)) if per_curve_x else x
        self._check_spacing(x, per_curve_x)
        source = self._as_it_was(self.definition, x)
        if isinstance(source, Model):
            return Prediction(self, source, located(x, self.origin), is_scalar, "all")
        x = located(x, self.origin)
        per_curve_x = per_curve_x or (self.origin is not None and self.origin.ndim > 1)
        form = self.form._replace(per_curve_x=per_curve_x)
        model = Model(source, first(self.alpha).detach(), x, form)
        by_differences = self.model is not None and self.model.by_differences
        if with_errors or (by_differences and self.alpha.requires_grad and torch.is_grad_enabled()):
            model.prepare()
        return Prediction(self, model, x, is_scalar, "none")

    def _check_spacing(self, x: Tensor, per_curve_x: bool) -> None:
        """A convolution goes by the order of the points, whatever their values."""
        expansion = self.definition and self.definition.expansion
        if expansion and any(placed.part.responses for placed in expansion.parts):
            new = first(x.flatten(0, 1)) if per_curve_x else x
            old = first(self.x.flatten(0, 1)) if self.form.per_curve_x else self.x
            step, own = (points[:2].diff(dim=0) for points in (new, old))
            if len(new) < 2 or (len(old) > 1 and not step.allclose(own, rtol=1e-3, atol=0)):
                warn("FitResult: a convolved basis needs a row of points spaced as in the fit.")

    def _as_it_was(self, definition: Definition, x: Tensor) -> Definition | Model:
        """Brings back functions whose variables have changed. Failing that, a program may serve."""
        model, probe, device = self.model, self.probe, self.alpha.device
        if probe is None or probe.is_repeated_by(definition, device):
            return definition
        if model is None:
            warn("FitResult: this is not the model that was saved, and is evaluated as it is now.")
            return definition
        if probe.is_repeated_by(earlier := definition.as_it_was(), device):
            return earlier
        is_own = (
            model.per_curve_x == self.form.per_curve_x
            and x.shape == self.x.shape
            and x.equal(self.x)
        )
        if model.program and is_own and not (torch.is_grad_enabled() and model.requires_grad):
            return model
        warn("FitResult: the model has changed since the fit, and is evaluated as it is now.")
        return definition


@dataclass(frozen=True)
class Prediction:
    """Values come as `(F, s, m)`."""

    fitted: Fitted
    model: Model
    x: Tensor
    is_scalar: bool  # whether the user gave one number
    source: Derivatives  # "all" takes the values from the model's program

    def _evaluations(self, derivatives: Derivatives) -> Iterator[tuple[slice, Evaluation]]:
        model, alpha, s = self.model, self.fitted.alpha, self.fitted.coefficients.shape[1]
        step = max(PIECE_ENTRIES // max(s * model.m * (model.n + alpha.shape[1]), 1), 1)
        for start in range(0, max(len(alpha), 1), step):
            fits = slice(start, start + step)
            arguments = alpha[fits], self.x[fits] if model.per_curve_x else self.x
            tracked = derivatives == "none" and alpha.requires_grad and torch.is_grad_enabled()
            yield (
                fits,
                (model.near(*arguments, True) if tracked else model).evaluate(
                    *arguments, derivatives
                ),
            )

    def values(self) -> Tensor:
        """The model."""
        pieces = []
        for fits, (Phi, _, _, offset) in self._evaluations(self.source):
            c = self.fitted.coefficients[fits]
            # Curves that share a basis are the columns of one product.
            columns = c.mT[:, None] if Phi.shape[1] == 1 else c[..., None]
            values = times(Phi, columns).mT.flatten(1, 2)
            pieces.append(values if offset is None else values + offset)
        return torch.cat(pieces)

    def standard_error(self, of: Uncertainty) -> Tensor:
        """To first order in the errors of the unknowns."""
        pieces, c, k = [], self.fitted.coefficients, self.fitted.alpha.shape[1]
        for fits, (Phi, D, incidence, _) in self._evaluations("all"):
            G = model_jacobian(D, incidence, c[fits], k)
            by_v = Phi @ of.coupling_factor[fits] + G @ of.alpha_factor[fits, None]
            pieces.append(norm(torch.cat([Phi @ of.own_factor[fits], by_v], -1), -1))
        return torch.cat(pieces)


def relocated(fitted: Fitted, of: Uncertainty) -> Uncertainty:
    """For the user's coefficients. One that has overflowed has an infinite error."""
    definition, origin = fitted.definition, fitted.origin
    assert definition and origin is not None
    alpha, c = fitted.alpha.detach(), fitted.coefficients.detach()
    n, k = c.shape[-1], alpha.shape[-1]
    d_alpha = torch.nn.functional.pad(of.alpha_factor, (n, 0)).movedim(-1, 0)
    d_c = torch.cat([of.own_factor, of.coupling_factor], -1).movedim(-1, 0)

    def joined(alpha: Tensor, c: Tensor) -> Tensor:
        return torch.cat([alpha, c.flatten(-2)], -1)

    def function(both: Tensor) -> Tensor:
        alpha, entries = both.tensor_split([k], -1)
        # A tensor from inference mode cannot be saved for a backward pass, but its copy can.
        return definition.relocated(alpha, entries.unflatten(-1, c.shape[1:]), origin.clone())

    directions = joined(d_alpha, d_c)
    points = joined(alpha, c).expand_as(directions)
    values, (factor,) = pushforward(function, points, directions[None], transform_active())
    own, coupling = factor.movedim(0, -1).split([n, k], -1)
    left_open = of.open_coefficients | values[0].isinf()
    return of._replace(own_factor=own, coupling_factor=coupling, open_coefficients=left_open)
