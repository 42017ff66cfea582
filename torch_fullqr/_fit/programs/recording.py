"""Watches a function run once, and notes what depends on its inputs.

Whatever does not depend on them is a constant, however it was computed.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..._base.torch_private import is_batched
from .composites import COMPOSITES
from .contractions import CONTRACTIONS
from .elementwise import EXACT, FUNCTIONS, LOGICAL
from .graph import Unrecordable
from .steps import Kind, Step, embedded, encode, reference


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These read no values, or only to print them.
_LOOKS = _names(
    "shape size ndim dim ndimension numel nelement __len__ dtype device layout is_complex is_cpu "
    "is_cuda is_floating_point is_contiguous is_conj requires_grad __repr__ __format__ __hash__ "
    "element_size is_sparse is_nested result_type"
)
# These read no values of their first argument.
_TEMPLATES = _names(
    "ones_like zeros_like empty_like full_like new_ones new_zeros new_empty new_full new_tensor"
)
_CASTS = _names(
    "to type type_as float double cfloat cdouble int long clone contiguous as_tensor cpu "
    "resolve_conj resolve_neg"
)
# The first argument of these holds the values, and any other tensor is an index.
_MOVES = _names(
    "__getitem__ select narrow view reshape flatten ravel unflatten squeeze unsqueeze expand "
    "broadcast_to repeat tile repeat_interleave transpose swapaxes permute movedim moveaxis t T mT "
    "flip fliplr flipud roll unfold diag diagonal tril triu index_select gather take unbind split "
    "chunk tensor_split stack cat concat concatenate hstack vstack dstack column_stack pad "
    "fft_fftshift fft_ifftshift"
)
_MOVES_OF_ALL = _names("meshgrid broadcast_tensors atleast_1d atleast_2d")
_NOT_FOR_BOOLEANS = _names("add __add__ __radd__")
_BITWISE = frozenset(name for name in LOGICAL if "and" in name or "or" in name) | {"__invert__"}
_DEFAULTS = ("out", "inplace")  # which are recorded only when they ask for nothing
_ASSIGNMENTS = {"__iadd__": "add_", "__isub__": "sub_", "__imul__": "mul_", "__ipow__": "pow_"}
_ASSIGNMENTS |= {"__idiv__": "div_", "__itruediv__": "div_", "__iand__": "logical_and_"}
_ASSIGNMENTS |= {"__ior__": "logical_or_", "__imod__": "remainder_", "__setitem__": "setitem_"}


class NeedsArrays(Exception):
    """Stops a function at its first NumPy call on alpha, so that it can be given arrays instead."""


@lru_cache(maxsize=1024)
def name_of(function: Any) -> str:
    """The name of a torch function, method or attribute, as the tables have it."""
    if function is Tensor.where:
        return "method_where"
    name = getattr(function, "__name__", repr(function))
    name = function.__self__.__name__ if name == "__get__" else name
    name = name.removeprefix("special_").replace("linalg_vector_", "vector_")
    return _ASSIGNMENTS.get(name, name)


def _storage(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


def _geometry(tensor: Tensor) -> tuple[Any, ...]:
    return tuple(tensor.shape), tensor.stride(), tensor.storage_offset()


class Recorder(TorchFunctionMode):
    """After an `obstacle` it only passes calls on."""

    def __init__(self) -> None:
        super().__init__()
        self.steps: list[Step] = []
        self.constants: list[Tensor] = []
        self.obstacle: str | None = None
        # By id. Each entry keeps its tensor alive, so that no other can take that id.
        self._varying: dict[int, tuple[Tensor, int]] = {}
        self._captured: dict[int, tuple[Tensor, int]] = {}
        self._copied = 0  # how many of the constants are safe from writes
        # By the address of a storage: its buffer once it is written, and before that its tensors.
        self._buffers: dict[int, tuple[Tensor, int]] = {}
        self._sharers: dict[int, list[tuple[Tensor, int]]] = {}
        self._unsorted: list[tuple[Tensor, int]] = []

    def watch(self, tensor: Tensor, kind: Kind) -> None:
        """Declare an input."""
        self._note(tensor, kind)

    def result(self, tensor: Tensor) -> int:
        """The step of what a function returned, unless there is an obstacle."""
        try:
            return -1 if self.obstacle else self._step_of(tensor)
        except Unrecordable as obstacle:
            self.obstacle = str(obstacle)
            return -1

    def _step_of(self, tensor: Tensor) -> int:
        """The step that has the tensor's present values."""
        if self._buffers and (found := self._buffers.get(_storage(tensor))):
            if tensor.dtype != found[0].dtype or tensor.is_conj() or tensor.is_neg():
                raise Unrecordable("writes in place to parts of complex numbers")
            return self._append(tensor, Kind.READ, None, (found[1], _geometry(tensor)))
        if not (known := self._varying.get(id(tensor)) or self._captured.get(id(tensor))):
            if is_batched(tensor):
                raise Unrecordable("uses `vmap`")
            known = self._captured[id(tensor)] = tensor, self._append(tensor, Kind.CONSTANT)
            self.constants.append(tensor)
        return known[1]

    def __torch_function__(
        self, function: Any, types: Any, arguments: Sequence[Any] = (), keywords: Any = None
    ) -> Any:
        name, keywords = name_of(function), keywords or {}
        if name in _LOOKS or self.obstacle:
            return function(*arguments, **keywords)
        in_place = name[-1] == "_" != name[-2]
        hidden = keywords and (keywords.get("out") is not None or keywords.get("inplace"))
        if in_place or hidden:
            self._copy_constants()
        read = (
            arguments[1:] if name in _TEMPLATES else arguments[:1] if name in _CASTS else arguments
        )
        if not (self._varies(read) or (keywords and self._varies(keywords.values()))):
            return function(*arguments, **keywords)
        if name == "__array__":
            self.obstacle = "leaves torch"
            raise NeedsArrays
        result = None if in_place else function(*arguments, **keywords)
        try:
            if hidden:
                raise TypeError("in place")
            if keywords:
                keywords = {key: value for key, value in keywords.items() if key not in _DEFAULTS}
            if in_place:
                self._write(name[:-1], arguments, keywords)
            else:
                self._record(name, function, arguments, keywords, result)
        except Unrecordable as obstacle:
            self.obstacle = self.obstacle or str(obstacle)
        except (TypeError, IndexError, RuntimeError):
            self.obstacle = self.obstacle or f"calls `{name}` in a form that cannot be recorded"
        if not in_place:
            return result
        self._copy_constants()
        return function(*arguments, **keywords)

    def _varies(self, values: Iterable[Any]) -> bool:
        for value in values:
            if isinstance(value, Tensor):
                if id(value) in self._varying or (
                    self._buffers and _storage(value) in self._buffers
                ):
                    return True
            elif isinstance(value, (tuple, list)):
                if self._varies(value):
                    return True
            elif type(value) is slice and self._varies((value.start, value.stop, value.step)):
                return True
        return False

    def _append(
        self,
        like: Tensor,
        kind: Kind,
        function: Any = None,
        arguments: Any = (),
        keywords: Any = (),
    ) -> int:
        self.steps.append(
            Step(kind, function, arguments, keywords, like.shape, like.dtype.is_complex)
        )
        return len(self.steps) - 1

    def _note(self, result: Tensor, *fields: Any) -> None:
        self._bind(result, self._append(result, *fields))

    def _bind(self, result: Tensor, step: int) -> None:
        entry = self._varying[id(result)] = result, step
        self._unsorted.append(entry)

    def _operand(self, tensor: Tensor) -> Hashable:
        return reference(self._step_of(tensor))

    def _index(self, tensor: Tensor) -> Hashable:
        if self._varies([tensor]):
            raise Unrecordable("indexes by alpha or x")
        return embedded(tensor)

    def _record(
        self, name: str, function: Any, arguments: Sequence[Any], keywords: Any, result: Any
    ) -> None:
        if name in FUNCTIONS or name in CONTRACTIONS:
            dtype = result.dtype if isinstance(result, Tensor) else None
            exact = name in LOGICAL or name in EXACT or name == "sum"
            if dtype is None or not (dtype.is_floating_point or dtype.is_complex or exact):
                raise TypeError("on integers")
            if name in _NOT_FOR_BOOLEANS and dtype == torch.bool:
                raise TypeError("on booleans")
            if name in _BITWISE and dtype != torch.bool:
                raise TypeError("on bits")
            kind = Kind.ELEMENTWISE if name in FUNCTIONS else Kind.CONTRACTION
            return self._note(result, kind, name, *_encoded(arguments, keywords, self._operand))
        if name in _MOVES or name in _MOVES_OF_ALL:
            return self._move(name, function, arguments, keywords, result)
        if name in _CASTS and isinstance(result, Tensor) and isinstance(arguments[0], Tensor):
            return self._cast(arguments[0], result)
        if name in COMPOSITES:
            with self:
                same = COMPOSITES[name](*arguments, **keywords)
            if not self._is_view_of_a_buffer(result) and self._varies([same]):
                self._bind(result, self._step_of(same))
            return None
        if isinstance(result, bool):
            raise Unrecordable("branches on alpha or x")
        raise Unrecordable(
            f"calls `{name}`" if isinstance(result, Tensor | tuple) else "leaves torch"
        )

    def _is_view_of_a_buffer(self, result: Tensor) -> bool:
        return bool(self._buffers) and _storage(result) in self._buffers

    def _cast(self, source: Tensor, result: Tensor) -> None:
        """A program has one precision, which is at least that of its inputs."""
        if result is source:
            return
        rounds = not (result.is_floating_point() or result.is_complex())
        if rounds and (source.dtype != torch.bool):
            raise Unrecordable("converts to integers")
        name = "real" if source.is_complex() > result.is_complex() else "positive"
        self._note(result, Kind.ELEMENTWISE, name, (self._operand(source),))

    def _move(
        self, name: str, function: Any, arguments: Sequence[Any], keywords: Any, result: Any
    ) -> None:
        fills = name == "pad" and (keywords.get("value") or arguments[3:])
        if fills or any(isinstance(value, torch.dtype) for value in arguments):
            raise TypeError("with a value or a dtype")
        if isinstance(result, Tensor) and (
            result is arguments[0] or self._is_view_of_a_buffer(result)
        ):
            return
        count = len(arguments) if name in _MOVES_OF_ALL else 1
        indices, named = _encoded(arguments[count:], keywords, self._index)
        values = tuple([encode(value, self._operand) for value in arguments[:count]])
        if isinstance(result, Tensor):
            return self._note(result, Kind.MOVE, function, values + indices, named)
        self.steps.append(Step(Kind.MOVE, function, values + indices, named))
        whole = len(self.steps) - 1
        for position, part in enumerate(result):
            self._note(part, Kind.PART, None, (whole, position))

    def _write(self, name: str, arguments: Sequence[Any], keywords: Any) -> None:
        """Comes before the write."""
        target, index = arguments[0], ...
        if name == "setitem":
            index, value = arguments[1:]
        elif name in ("copy", "fill", "zero"):
            value = arguments[1] if name != "zero" else 0
        elif name in FUNCTIONS:
            with self:
                value = getattr(target, name)(*arguments[1:], **keywords)
        else:
            raise Unrecordable(f"calls `{name}_`")
        value = value if isinstance(value, Tensor) else torch.tensor(value, dtype=target.dtype)
        if not torch.can_cast(value.dtype, target.dtype):
            raise TypeError("with a lossy cast")
        if target.numel():
            entries = encode(index, self._index), self._operand(value)
            self._append(
                target, Kind.WRITE, None, (self._buffer(target), _geometry(target), *entries)
            )

    def _buffer(self, target: Tensor) -> int:
        """From its first write on, every tensor on a storage is read from the buffer."""
        if found := self._buffers.get(_storage(target)):
            if target.dtype != found[0].dtype:
                raise Unrecordable("writes in place to parts of complex numbers")
            return found[1]
        while self._unsorted:
            self._sharers.setdefault(_storage(self._unsorted[-1][0]), []).append(
                self._unsorted.pop()
            )
        size = target.untyped_storage().nbytes() // target.element_size()
        whole = target.detach().as_strided((size,), (1,), 0)
        sharers = self._sharers.get(_storage(target), [])
        if any(tensor.dtype != target.dtype or tensor.is_conj() for tensor, _ in sharers):
            raise Unrecordable("writes in place to parts of complex numbers")
        contents = [(_geometry(tensor), step) for tensor, step in sharers]
        contents.insert(0, (_geometry(whole), self._step_of(whole.clone())))
        step = self._append(whole, Kind.BUFFER, None, tuple(contents))
        self._buffers[_storage(target)] = target, step
        return step

    def _copy_constants(self) -> None:
        """A write may change one that has been used."""
        fresh = slice(self._copied, None)
        self.constants[fresh] = [constant.detach().clone() for constant in self.constants[fresh]]
        self._copied = len(self.constants)
        self._captured.clear()


def _encoded(
    arguments: Sequence[Any], keywords: dict[str, Any], refer: Callable[[Tensor], Hashable]
) -> tuple[tuple[Hashable, ...], tuple[tuple[str, Hashable], ...]]:
    named = [(key, encode(value, refer)) for key, value in keywords.items()] if keywords else ()
    return tuple([encode(value, refer) for value in arguments]), tuple(named)
