"""What `fit` returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._arguments import cast, contiguous_copy
from .._torch_private import is_plain, no_autocast
from . import implicit, prediction, report
from .automatic import Function
from .inputs import as_tensor, first, read_x
from .model import Model, join_parts, split_parts
from .problem import Problem
from .solve import Solution
from .status import FitStatus, explain, tally
from .student import two_sided_quantile
from .system import constants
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
    _pending: tuple[Problem, Solution] | None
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
        text = report.summary(self, index)
        print(text)
        return report.Printed(text)

    def plot(self, index: int | Sequence[int] | None = None, level: float = 0.95) -> Any:
        """Draw the data, fit, band and residual of one curve, by default the first.

        `index` selects along `y.shape[:-1]`. Returns the matplotlib figure.
        """
        from .plot import plot

        return plot(self, index, level)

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
            _pending=None,
            _estimated=[uncertainty],
        )

    def __repr__(self) -> str:
        return report.one_line(self)

    def _uncertainty(self) -> Uncertainty:
        if self._estimated or not self._pending:
            return self._estimated[0]
        problem, solution = self._pending
        with constants():
            uncertainty = estimate(problem, *(v.detach() for v in solution[:3]))
        # What a mode or a transform makes must not outlive it. But ranks cannot estimate again.
        if is_plain(()) or problem.ranks:
            self._estimated.append(uncertainty)
        return uncertainty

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
    result = FitResult(
        _for_users(alpha, batch, False, dtype),
        _for_users(c, curves, model.is_complex, dtype),
        _for_users(residual, curves, model.is_complex, dtype),
        cast(problem.total(rss), dtype).view(batch),
        *(status.view(batch), iterations.view(batch), model.basis, model.offset),
        *(problem.x, problem.y, model.per_curve_x, (problem, solution)),
    )
    if problem.ranks:
        result._uncertainty()  # now, while every rank is here to take part
    return result
