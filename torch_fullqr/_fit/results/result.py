"""What `fit` returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._base.arguments import cast, contiguous_copy
from ..._base.torch_private import is_plain, no_autocast
from ..derivatives import implicit
from ..iteration.solve import Solution
from ..iteration.status import FitStatus, explain, tally
from ..linear.system import constants
from ..models.automatic import Function
from ..models.model import Model, join_parts, split_parts
from ..problem.inputs import as_tensor, first, read_x
from ..problem.problem import Problem
from . import prediction, report
from .plot import plot
from .student import two_sided_quantile
from .uncertainty import Uncertainty, estimate

# What is saved must open in every later release. Raise the format to add or change a key, and
# keep reading the old ones.
_FORMAT = 1
_VALUES = ("alpha", "coefficients", "residual", "rss", "status", "iterations")


@dataclass(frozen=True, eq=False, repr=False)
class FitResult:
    """The outcome of a batch `...` of fits. `[s]` is there if the curves share alpha.

    Standard errors, the covariance and bands are computed when first asked for, from the model and
    the data as they then are. They are scaled by `rss / dof`, and carry no derivatives.

    Attributes:
        alpha: `(..., k)`.
        coefficients: `(..., [s], n)`. A column that depends on the others has coefficient 0.
        residual: `weights * (y - model)`, `(..., [s], m)`, with zeros at omitted points.
        rss: The sum of squares of the residual of each fit, `(...)`.
        status: A `FitStatus` for each fit, as integers `(...)`.
        iterations: The steps that each fit tried, `(...)`.
    """

    alpha: Tensor
    coefficients: Tensor
    residual: Tensor
    rss: Tensor
    status: Tensor
    iterations: Tensor
    _basis: Function | None
    _offset: Function | None
    _x: Tensor  # common, or (F, s, ...)
    _y: Tensor  # (F, s, m)
    _per_curve_x: bool
    _estimate: Callable[[], Uncertainty] | None  # needed until `_estimated` has its one entry
    _estimated: list[Uncertainty] = field(default_factory=list)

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
        return self._uncertainty().dof.view(self.status.shape)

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
    def covariance(self) -> Tensor:
        """Of the coefficients, curve by curve, and then alpha. Complex: real parts come first."""
        covariance = self._uncertainty().covariance()
        return covariance.view(self.status.shape + covariance.shape[1:]).to(self.alpha.dtype)

    def predict(self, x: Any, *, per_curve_x: bool | None = None) -> Tensor:
        """The fitted model `(..., [s], m)` at x, which by default is laid out as in the fit."""
        with no_autocast():
            return self._as_curves(prediction.predict(*self._at(x, per_curve_x)))

    def confidence_band(
        self, x: Any, level: float = 0.95, *, per_curve_x: bool | None = None
    ) -> tuple[Tensor, Tensor]:
        """Pointwise lower and upper limits for `predict(x)`, by Student's t.

        For a complex fit, they bound the real and the imaginary part separately.
        """
        if not 0 < level < 1:
            raise ValueError(f"confidence_band: `level` must lie between 0 and 1; got {level}.")
        uncertainty = self._uncertainty()
        with constants():
            arguments = self._at(x, per_curve_x)
            centre = prediction.predict(*arguments)
            t = two_sided_quantile(level, uncertainty.dof).to(centre)[:, None, None]
            half = t * prediction.standard_error(*arguments, uncertainty)
            return self._as_curves(centre - half), self._as_curves(centre + half)

    def summary(self, index: int | Sequence[int] | None = None) -> str:
        """Print and return a table: of one fit's values and errors, or of the batch's spread."""
        (F, s), k, n = self._y.shape[:2], self.alpha.shape[-1], self.coefficients.shape[-1]
        alpha, c = self.alpha.detach().view(F, k), self.coefficients.detach().view(F, s, n)
        if index is None and F != 1:
            good, rss = self.success.flatten(), self.rss.detach().view(F, 1)
            text = f"{self.message}\n\n" + report.spread(
                self._basis, alpha[good], c[good], rss[good]
            )
        else:
            i = report.locate("summary", index, self.status.shape)
            numbers = (
                v.flatten()[i].item() for v in (self.status, self.iterations, self.rss, self.dof)
            )
            errors = self.alpha_stderr.view(F, k)[i], self.coefficients_stderr.view(F, s, n)[i]
            text = report.outcome(*numbers) + report.values(self._basis, alpha[i], c[i], *errors)
        print(text)
        return report.Printed(text)

    def plot(self, index: int | Sequence[int] | None = None, level: float = 0.95) -> Any:
        """Draw the data, fit, band and residual of one curve, by default the first.

        `index` selects along `y.shape[:-1]`. Returns the matplotlib figure.
        """
        curve = self._one_curve(report.locate("plot", index, self.residual.shape[:-1]))
        # A model may be tied to its own points, as a convolution is, so it is drawn on those.
        lines = curve.predict(curve._x), *curve.confidence_band(curve._x, level)
        return plot(curve._x, curve._y[0, 0], lines, curve.residual, level)

    def state_dict(self) -> dict[str, Any]:
        """Everything but the model, as tensors for `torch.save` and `weights_only=True`."""
        tensors = {name: getattr(self, name) for name in _VALUES}
        tensors |= {"x": self._x, "y": self._y, **self._uncertainty()._asdict()}
        # A copy keeps a view from bringing along all that it is a view of.
        saved = {name: contiguous_copy(tensor) for name, tensor in tensors.items()}
        return {"format": _FORMAT, "per_curve_x": self._per_curve_x, **saved}

    @classmethod
    def from_state_dict(
        cls,
        state: Mapping[str, Any],
        basis: Function | None = None,
        offset: Function | None = None,
    ) -> "FitResult":
        """The inverse of `state_dict`. Predictions, bands and plots need the model again."""
        if state.get("format") != _FORMAT:
            raise ValueError(
                f"from_state_dict: `state` must come from state_dict, in format {_FORMAT}; got "
                f"format {state.get('format')!r}. A later format needs a later torch_fullqr."
            )
        uncertainty = Uncertainty(*(state[name] for name in Uncertainty._fields))
        return cls(
            **{name: state[name] for name in _VALUES},
            _basis=basis,
            _offset=offset,
            _x=state["x"],
            _y=state["y"],
            _per_curve_x=state["per_curve_x"],
            _estimate=None,
            _estimated=[uncertainty],
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the versioned state and the model, and none of the internals."""
        return FitResult.from_state_dict, (self.state_dict(), self._basis, self._offset)

    def __copy__(self) -> "FitResult":
        return replace(self)  # keeps the derivatives, which the state does not

    def __repr__(self) -> str:
        return report.one_line(self.alpha, self.rss, self.status)

    def _uncertainty(self) -> Uncertainty:
        if self._estimated or not self._estimate:
            return self._estimated[0]
        with constants():
            uncertainty = self._estimate()
        if is_plain(()):  # what a mode or a transform makes must not outlive it
            self._estimated.append(uncertainty)
        return uncertainty

    def _one_curve(self, position: int) -> "FitResult":
        F, s, m = self._y.shape
        i, j = divmod(position, s)
        fit, curve = slice(i, i + 1), slice(j, j + 1)
        return replace(
            self,
            alpha=self.alpha.view(F, self.alpha.shape[-1])[i],
            coefficients=self.coefficients.view(F, s, self.coefficients.shape[-1])[i, j],
            residual=self.residual.view(F, s, m)[i, j],
            _x=self._x[i, j] if self._per_curve_x else self._x,
            _y=self._y[fit, curve],
            _per_curve_x=False,
            _estimated=[self._uncertainty().take(fit, curve)],
        )

    def _at(self, x: Any, per_curve_x: bool | None) -> tuple[Model, Tensor, Tensor, Tensor]:
        """The model and x at new points, then alpha and the coefficients in the internal layout."""
        if self._basis is None:
            raise ValueError("FitResult: this needs the model; pass `basis` to from_state_dict.")
        per_curve_x = self._per_curve_x if per_curve_x is None else per_curve_x
        (F, s), dtype, c = self._y.shape[:2], self._x.dtype.to_real(), self.coefficients
        alpha = cast(self.alpha, dtype).reshape(F, self.alpha.shape[-1])
        x = read_x(as_tensor("x", x).to(alpha.device), dtype, c.shape[:-1] if per_curve_x else None)
        sample = first(alpha), first(x) if per_curve_x else x
        model = Model(self._basis, self._offset, *sample, per_curve_x, c.is_complex())
        c = cast(split_parts(c) if c.is_complex() else c, dtype).reshape(F, s, model.n)
        return model, x.unflatten(0, (F, s)) if per_curve_x else x, alpha, c

    def _as_curves(self, values: Tensor) -> Tensor:
        c = self.coefficients
        return _for_users(values, c.shape[:-1], c.is_complex(), self.alpha.dtype)


def _for_users(
    values: Tensor, shape: Sequence[int], is_complex: bool, dtype: torch.dtype
) -> Tensor:
    values = join_parts(values) if is_complex else cast(values, dtype)
    return values.view(*shape, values.shape[-1])


def assemble(problem: Problem, solution: Solution) -> FitResult:
    """The solution in the user's shapes and dtype."""
    alpha, c, residual, status, iterations = solution
    batch, shared, dtype = problem.layout
    model, curves = problem.model, (*batch, c.shape[1]) if shared else batch
    flat = residual.flatten(1)
    # Without a derivative to record, the norm spares a temporary of the residual's size.
    differentiated = implicit.wanted(problem)
    rss = flat.square().sum(-1) if differentiated else torch.linalg.vector_norm(flat, dim=-1) ** 2
    later = partial(estimate, problem, alpha, c, residual)
    result = FitResult(
        _for_users(alpha, batch, False, dtype),
        _for_users(c, curves, model.is_complex, dtype),
        _for_users(residual, curves, model.is_complex, dtype),
        cast(problem.total(rss), dtype).view(batch),
        *(status.view(batch), iterations.view(batch), model.basis, model.offset),
        *(problem.x, problem.y, model.per_curve_x, later),
    )
    if problem.ranks:  # now, while every rank is here to take part
        with constants():
            result._estimated.append(later())
    return result
