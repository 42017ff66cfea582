"""A network whose linear last layer is solved for instead of trained."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from math import prod
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor, nn

from .._backends.least_squares import Options
from .._base.arguments import (
    batch_shape,
    cast,
    check_flags,
    check_nonnegative,
    check_tensor,
    contiguous_copy,
    describe,
    promote,
    real_dtype,
)
from .._base.tolerances import LIKE_SIZE
from .._base.torch_private import exporting, is_fake, transform_active
from .._ops.base.arithmetic import times
from .._ops.rows import Rows
from .._rules.norms import column_scales, magnitudes
from .equations import Equations, equations, locate, shaped, shortened
from .sharding import Method, call_gathered, gathering, in_step, is_sharded
from .unshaped import Unshaped

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

_BUFFERS = "coefficients", "_vector"


class VarProResult(NamedTuple):
    prediction: Tensor
    coefficients: Tensor
    loss: Tensor


class _Shared:
    """Holds a process group, which copies of a module share because it cannot be copied."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __deepcopy__(self, memo: object) -> "_Shared":
        return self


def _weighted(found: Equations, weights: Tensor | None) -> Equations:
    if weights is None:
        return found
    check_tensor("VarPro", "weights", weights, 1)
    if weights.is_complex() or weights.shape[-1] != found.A.shape[-2]:
        raise ValueError(
            "VarPro: `weights` must be real, with one for each sample along its last axis; got "
            f"{weights.dtype} {describe(weights=weights, **{'basis(x)': found.A})}."
        )
    (A, w), _ = promote("VarPro", **{"basis(x)": found.A, "weights": weights.unsqueeze(-1)})
    batch_shape("VarPro", **{"basis(x)": A, "y": found.B, "weights": w})
    w = cast(w, found.A.dtype)
    # A missing target may be NaN if its weight is zero.
    B = torch.where((w == 0) & ~found.B.isfinite(), 0, found.B)
    return found._replace(A=found.A * w, B=B * w)


def _with_derivatives(value: Tensor, other: Tensor) -> Tensor:
    """A product with the coefficients, given the derivatives of the projection that it equals.

    Its own would have to cancel terms as large as 1 / pivot^2.
    """
    return value.detach() + (other - other.detach())


def _unweighted(features: Tensor, X: Tensor, fitted: Tensor, weights: Tensor) -> Tensor:
    """`features @ X`. Its own derivatives serve for samples too light to show in `fitted`."""
    w, product = cast(weights.unsqueeze(-1), X.dtype), times(features, X)
    sizes = magnitudes(w.detach())
    heavy = LIKE_SIZE * sizes > column_scales(sizes)
    return _with_derivatives(
        product, torch.where(heavy, fitted / torch.where(heavy, w, 1), product)
    )


class VarPro(nn.Module):
    """`basis(x) @ coefficients`, with the coefficients eliminated by least squares.

    The loss is then a function of the basis alone, and its gradient is exact (Golub and Pereyra
    1973, 4.7). Features may be dependent; the coefficients then have the least norm.

    Args:
        basis: Maps x to features `(..., m, n)`, for m samples.
        ridge: The weight of `sum(|coefficients|^2)` in the loss.
        group: A process group over which the samples are split. Every rank then gets the
            coefficients and the loss of all the data.
        bias: Add a constant feature, which the ridge spares. Its coefficient comes last.

    Attributes:
        coefficients: Those of the last call in training mode, or of `refit`. They are part of the
            `state_dict`.
    """

    coefficients: Tensor
    _vector: Tensor
    # Not `bias`, which initializers take for a tensor. Modules pickled by 0.1 get this default.
    _has_bias = False

    def __init__(
        self,
        basis: nn.Module,
        *,
        ridge: float = 0.0,
        group: "ProcessGroup | None" = None,
        bias: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(basis, nn.Module):
            raise TypeError(f"VarPro: `basis` must be an nn.Module; got {type(basis).__name__}.")
        self.basis = basis
        self.ridge = check_nonnegative("VarPro", "ridge", ridge)
        check_flags("VarPro", bias=bias)
        self._group, self._has_bias = _Shared(group), bias
        # Both get their shapes from the first call. `_vector` has an entry if y was a vector, so
        # that `predict` can tell a batch of vectors from a matrix without reading any data.
        self.register_buffer("coefficients", torch.empty(0))
        self.register_buffer("_vector", torch.empty(0))

    def forward(self, x: Any, y: Tensor, weights: Tensor | None = None) -> VarProResult:
        """Fit the coefficients to these samples.

        Args:
            x: The input of `basis`.
            y: Targets `(..., m)` or `(..., m, s)`, as the right-hand side of `lstsq`.
            weights: `(..., m)`. They multiply the residuals, so they are 1 / sigma.

        Returns:
            The named tuple `(prediction, coefficients, loss)`, all differentiable. The loss is the
            mean squared weighted residual plus the ridge term, averaged over any batch.
        """
        features = self._features(x)

        def validate() -> Equations:
            return _weighted(equations("VarPro", **{"basis(x)": features, "y": y}), weights)

        found, rows = self._locate(features, validate)
        X, loss, prediction = self._solve(found, rows)
        if weights is not None:
            prediction = _unweighted(cast(features, X.dtype), X, prediction, weights)
        prediction, coefficients = (
            shaped(M, found.vector, found.dtype).contiguous() for M in (prediction, X)
        )
        if self.training:
            self._store(coefficients, found.vector)
        if is_sharded(self):  # FSDP warns of views, which lose its hook if changed in place
            prediction, coefficients = prediction.clone(), coefficients.clone()
        return VarProResult(prediction, coefficients, loss)

    @torch.no_grad()
    def refit(self, batches: Iterable[Sequence[Any]]) -> Tensor:
        """Fit the coefficients to a whole data set, in one pass and O(n^2) memory, and store them.

        The basis runs in the mode that it is in, so call `eval()` first if that matters. With a
        group, or under `fully_shard`, each rank passes its own batches: one or more.

        Args:
            batches: Each is `(x, y)` or `(x, y, weights)`, as for a call. A DataLoader serves.

        Returns:
            The loss over all the samples, with no gradient.
        """
        rest: list[Tensor] = []

        def consume(features: Method) -> tuple[Equations, Tensor]:
            return shortened(self._equations(batch, features) for batch in batches)

        def read() -> Equations:
            with gathering(self, self._features) as (features, groups):
                device = self.coefficients.device
                found, squares = in_step("VarPro.refit", consume, features, groups, device)
            rest.append(squares)
            return found

        found, rows = self._locate(self.coefficients, read)
        X, loss, _ = self._solve(found, rows, *rest)
        self._store(shaped(X, found.vector, found.dtype), found.vector)
        return loss

    def _features(self, x: Any) -> Tensor:
        features = self.basis(x)
        # Anything but a matrix is left for the validation to name.
        if self._has_bias and isinstance(features, Tensor) and features.ndim > 1:
            return nn.functional.pad(features, (0, 1), value=1)
        return features

    def _equations(self, batch: Sequence[Any], features: Method) -> Equations:
        if not isinstance(batch, tuple | list) or len(batch) not in (2, 3):
            size = f" of {len(batch)}" if isinstance(batch, tuple | list) else ""
            raise TypeError(
                "VarPro.refit: each batch must be (x, y) or (x, y, weights); got a "
                f"{type(batch).__name__}{size}. For a single batch, pass [(x, y)]."
            )
        x, y, weights = batch[0], batch[1], batch[2] if len(batch) == 3 else None
        return _weighted(equations("VarPro.refit", **{"basis(x)": features(x), "y": y}), weights)

    def _locate(self, like: object, validate: Callable[[], Equations]) -> tuple[Equations, Rows]:
        options = f"ridge {self.ridge} and bias {self._has_bias}" if self._group.value else None
        return locate("VarPro", self._group.value, like, validate, options)

    def _solve(
        self, found: Equations, rows: Rows, rest: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """X, the loss and `A @ X`."""
        A, B = found.A, found.B
        entries, ridge = max(sum(rows.counts) * B.shape[-1], 1), None
        if self.ridge:
            ridge = A.new_full(A.shape[-1:], self.ridge * entries, dtype=real_dtype(A.dtype))
            if self._has_bias:  # zeroes the last. `torch.func.linearize` would lose a write
                ridge = ridge[None].tril(A.shape[-1] - 2)[0]
        X, residual, squares, _ = rows.solve(A, B, Options(with_residual=True), ridge, True)
        fitted = _with_derivatives(times(A.detach(), X.detach()), B - residual)
        total = squares.sum() if rest is None else squares.sum() + rows.total(rest.sum())
        loss = total / (entries * prod(squares.shape[:-1]))
        return X, cast(loss, real_dtype(found.dtype)), fitted

    def _store(self, coefficients: Tensor, vector: bool) -> None:
        compiled = torch.compiler.is_dynamo_compiling()
        # A tensor must not outlive its torch.func transform, nor an exported buffer change shape.
        if transform_active() or (exporting() and (compiled or is_fake(coefficients))):
            return
        if not compiled and is_fake(coefficients) and not is_fake(self.coefficients):
            return
        # Outside inference mode, nothing could write to buffers that were made in it.
        leave = not compiled and torch.is_inference_mode_enabled()
        with torch.inference_mode(False) if leave else nullcontext():
            self.coefficients = contiguous_copy(coefficients)
            flag, device = self._vector, coefficients.device
            if compiled or flag.shape[0] != vector or flag.device != device:
                self._vector = torch.ones(int(vector), device=device)

    def _is_fresh(self) -> bool:
        return self.coefficients.ndim == 1 and not self._vector.numel()

    def predict(self, x: Any) -> Tensor:
        """`basis(x) @ coefficients`, with the stored coefficients."""
        if self._is_fresh():
            raise RuntimeError(
                "VarPro.predict: there are no coefficients yet. Call model(x, y) in training "
                "mode or `refit`, or load a state_dict."
            )
        vector = bool(self._vector.numel())
        X = self.coefficients.clone()  # autograd cannot save a tensor made in inference mode
        X = X.unsqueeze(-1) if vector else X
        named = {"basis(x)": call_gathered(self, self._features, x), "coefficients": X}
        (A, X), dtype = promote("VarPro.predict", **named)
        if A.shape[-1] != X.shape[-2]:
            raise ValueError(
                "VarPro.predict: there must be a feature for each coefficient; "
                f"got {describe(**named)}."
            )
        batch_shape("VarPro.predict", **named)
        return shaped(times(A, X), vector, dtype).contiguous()

    def extra_repr(self) -> str:
        return f"ridge={self.ridge}" + ", bias=True" * self._has_bias

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """Buffers that are still empty take their shapes from a distributed checkpoint."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._is_fresh() and not keep_vars:
            for name in _BUFFERS:
                if type(buffer := getattr(self, name)) is Tensor:
                    destination[prefix + name] = Unshaped.of(buffer)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *rest: Any, **more: Any
    ) -> None:
        """The stored buffers bring their own shapes and dtypes."""
        for name in _BUFFERS:
            if isinstance(stored := state_dict.get(prefix + name), Unshaped):
                state_dict[prefix + name] = stored.as_subclass(Tensor)  # `assign=True` keeps it
            if isinstance(stored, Tensor):
                setattr(self, name, getattr(self, name).new_empty(stored.shape, dtype=stored.dtype))
        super()._load_from_state_dict(state_dict, prefix, *rest, **more)
