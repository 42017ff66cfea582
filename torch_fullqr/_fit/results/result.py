"""What `fit` returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ..._base.arguments import cast
from ..._base.modes import constants, never_compiled
from ..._base.precision import full_precision
from ..._base.torch_private import is_plain
from ..iteration.status import FitStatus, explain, tally
from ..models.model import join_parts
from ..models.user import Function, Names, named
from ..problem.parameters import places
from ..problem.problem import Ties
from . import report
from .plot import plot
from .prediction import Fitted, relocated
from .state import pack, unpack
from .student import two_sided_quantile
from .uncertainty import Uncertainty


@dataclass(frozen=True, eq=False, repr=False)
class FitResult:
    """The outcome of a batch `...` of fits. `[s]` is there if the curves share alpha.

    Standard errors, the covariance and bands are those of the fit that was made, and carry no
    derivatives. They are scaled by the size of the residual, unless the fit had `absolute_sigma` or
    the Poisson loss.

    Attributes:
        alpha: `(..., k)`, or `(..., s, k)` if `shared` was a mask.
        coefficients: `(..., [s], n)`. A column that depends on the others has coefficient 0.
        residual: `weights * (y - model)`, `(..., [s], m)`, with zeros at omitted points.
        rss: The loss of each fit, `(...)`: the sum of squares of the residual, its robust form, or
            the Poisson deviance.
        status: A `FitStatus` for each fit, as integers `(...)`.
        iterations: The steps that each fit tried, `(...)`.
        route: "compiled" if the model ran inside the fitting kernel, else "stepwise".
        obstacle: What prevented the compiled route, or None.
    """

    alpha: Tensor
    coefficients: Tensor
    residual: Tensor
    rss: Tensor
    status: Tensor
    iterations: Tensor
    route: str | None  # None for a result of release 0.1
    obstacle: str | None
    _fitted: Fitted
    _y: Tensor  # (F, s, m)
    _names: Names | None
    _ties: Ties | None
    _absolute: bool  # whether the noise is known
    _estimate: Callable[[], Uncertainty] | None  # needed until `_estimated` is filled
    # For the user's coefficients, and for those of `_fitted`.
    _estimated: list[Uncertainty] = field(default_factory=list)

    @property
    def parameters(self) -> dict[str, Tensor]:
        """`alpha` by the names in a dict `alpha0`, or else by those of a built-in basis."""
        if self._names is not None:
            return named(self.alpha, self._names)
        found = places(self._fitted.definition) if self._fitted.definition else {}
        by_name = {name: self.alpha[..., l if len(l) > 1 else l[0]] for name, l in found.items()}
        return by_name or {"alpha": self.alpha}

    @property
    def success(self) -> Tensor:
        """Whether each fit reached a stationary point at which its parameters are determined."""
        return self.status == FitStatus.CONVERGED

    @property
    def message(self) -> str:
        """A line for each status that occurs: how many fits have it, and what to try."""
        return explain(tally(self.status))

    @property
    def dof(self) -> Tensor:
        """The points in use less the unknowns, `(...)`. A complex number counts as two."""
        return (
            self._uncertainty()
            .dof[:: self._ties.curves if self._ties else 1]
            .view(self.status.shape)
        )

    @property
    def alpha_stderr(self) -> Tensor:
        """Standard errors, shaped as `alpha`. A fixed parameter has 0."""
        return self._uncertainty().alpha_stderr().view(self.alpha.shape).to(self.alpha.dtype)

    @property
    def coefficients_stderr(self) -> Tensor:
        """Standard errors, shaped as `coefficients`. Complex: the root mean square distance."""
        errors = self._uncertainty().coefficients_stderr()
        if self.coefficients.is_complex():
            errors = join_parts(errors).abs()
        return errors.view(self.coefficients.shape).to(self.alpha.dtype)

    @property
    @never_compiled
    def covariance(self) -> Tensor:
        """Of the coefficients, curve by curve, and then alpha. Complex: real parts come first."""
        with full_precision():
            covariance = self._uncertainty().covariance(self._ties)
        return covariance.view(self.status.shape + covariance.shape[1:]).to(self.alpha.dtype)

    @never_compiled
    def predict(self, x: Any, *, per_curve_x: bool | None = None) -> Tensor:
        """The fitted model `(..., [s], m)` at x, which by default is laid out as in the fit."""
        with full_precision():
            at = self._fitted.at(x, self._curves, per_curve_x, False)
            return self._as_curves(at.values(), at.is_scalar)

    @never_compiled
    def confidence_band(
        self, x: Any, level: float = 0.95, *, per_curve_x: bool | None = None
    ) -> tuple[Tensor, Tensor]:
        """Pointwise lower and upper limits for `predict(x)`, by Student's t.

        If the noise is known they are normal. For a complex fit, they bound the real and the
        imaginary part separately.
        """
        if not 0 < level < 1:
            raise ValueError(f"confidence_band: `level` must lie between 0 and 1; got {level}.")
        uncertainty = self._uncertainties()[-1]
        with constants():
            at = self._fitted.at(x, self._curves, per_curve_x, True)
            centre, dof = at.values(), None if self._absolute else uncertainty.dof
            half = two_sided_quantile(level, dof).to(centre).view(-1, 1, 1) * at.standard_error(
                uncertainty
            )
            return self._as_curves(centre - half, at.is_scalar), self._as_curves(
                centre + half, at.is_scalar
            )

    def summary(self, index: int | Sequence[int] | None = None) -> str:
        """Print and return a table: of one fit's values and errors, or of the batch's spread."""
        F, (k, n) = self.status.numel(), (self.alpha.shape[-1], self.coefficients.shape[-1])
        rows, s = (self._ties.curves,) * 2 if self._ties else (1, self._y.shape[1])
        alpha, c = self.alpha.detach().view(F, rows, k), self.coefficients.detach().view(F, s, n)
        names = report.labels(self._names, self._fitted.definition, k)
        if index is None and F != 1:
            good, rss = self.success.flatten(), self.rss.detach().view(F, 1)
            text = f"{self.message}\n\n" + report.spread(names, alpha[good], c[good], rss[good])
        else:
            i = report.locate("summary", index, self.status.shape)
            numbers = (
                v.flatten()[i].item() for v in (self.status, self.iterations, self.rss, self.dof)
            )
            errors = (
                self.alpha_stderr.view(F, rows, k)[i],
                self.coefficients_stderr.view(F, s, n)[i],
            )
            shared = self._ties.mask if self._ties else None
            text = report.outcome(*numbers) + report.values(names, shared, alpha[i], c[i], *errors)
        if self.obstacle:
            text += f"\n\nThe steps were taken from Python, because {self.obstacle}."
        print(text)
        return report.Printed(text)

    def plot(self, index: int | Sequence[int] | None = None, level: float = 0.95) -> Any:
        """Draw the data, fit, band and residual of one curve, by default the first.

        `index` selects along `y.shape[:-1]`. Returns the matplotlib figure.
        """
        curve = self._one_curve(report.locate("plot", index, self.residual.shape[:-1]))
        # A model may be tied to its own points, as a convolution is, so it is drawn on those.
        x = curve._fitted.x
        lines = curve.predict(x), *curve.confidence_band(x, level)
        return plot(x, curve._y[0, 0], lines, curve.residual, level)

    def state_dict(self) -> dict[str, Any]:
        """Everything but the model, as tensors for `torch.save` and `weights_only=True`."""
        return pack(vars(self), self._uncertainties())

    @classmethod
    def from_state_dict(
        cls,
        state: Mapping[str, Any],
        basis: Function | None = None,
        offset: Function | None = None,
    ) -> "FitResult":
        """The inverse of `state_dict`. Predictions, bands and plots need the model again."""
        return cls(**unpack(state, basis, offset))

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the versioned state and the model, and none of the internals."""
        definition = self._fitted.definition
        model = (definition.basis, definition.offset) if definition else ()
        return FitResult.from_state_dict, (self.state_dict(), *model)

    def __copy__(self) -> "FitResult":
        return replace(self)  # keeps the derivatives, which the state does not

    def __repr__(self) -> str:
        return report.one_line(self.alpha, self.rss, self.status)

    @property
    def _curves(self) -> tuple[int, ...]:
        return tuple(self.residual.shape[:-1])

    def _uncertainty(self) -> Uncertainty:
        return self._uncertainties()[0]

    @never_compiled
    def _uncertainties(self) -> list[Uncertainty]:
        if self._estimated or not self._estimate:
            return self._estimated
        with constants():
            found = [self._estimate()]
            if self._fitted.origin is not None:
                found.insert(0, relocated(self._fitted, found[0]))
        if is_plain(()):  # what a mode or a transform makes must not outlive it
            self._estimated[:] = found  # another thread may have filled it meanwhile
        return found

    def _one_curve(self, position: int) -> "FitResult":
        F, s, m = self._y.shape
        i, j = divmod(position, s)
        fit, curve = slice(i, i + 1), slice(j, j + 1)
        return replace(
            self,
            residual=self.residual.view(F, s, m)[i, j],
            _fitted=self._fitted.one_curve(i, j),
            _y=self._y[fit, curve],
            _estimated=[found.take(fit, curve) for found in self._uncertainties()],
        )

    def _as_curves(self, values: Tensor, is_scalar: bool) -> Tensor:
        values = for_users(values, self._curves, self.residual.is_complex(), self.alpha.dtype)
        return values.squeeze(-1) if is_scalar else values


def for_users(values: Tensor, shape: Sequence[int], is_complex: bool, dtype: torch.dtype) -> Tensor:
    """Real values in the internal layout, with this shape before their last axis."""
    values = cast(values, torch.promote_types(dtype, torch.float32) if is_complex else dtype)
    values = join_parts(values) if is_complex else values
    return values if values.shape[:-1] == shape else values.view(*shape, values.shape[-1])
