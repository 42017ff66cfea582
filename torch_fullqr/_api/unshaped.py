"""Lets `torch.distributed.checkpoint`, which loads in place, fill a buffer with no shape yet."""

import sys
from typing import Any

import torch
from torch import Tensor

from .._base.torch_private import checkpoint_entry, without_subclass

# A loader may fill such a copy instead: for a model on the meta device, or with `cpu_offload`.
_COPIES = torch.empty_like, Tensor.to, Tensor.cpu, Tensor.clone


class Unshaped(Tensor):
    """An empty buffer in a `state_dict`. To all but a checkpoint's loader it is a plain tensor.

    When the loader asks for its size, it becomes a plain tensor of the stored shape and dtype.
    """

    _buffer: Tensor

    @staticmethod
    def of(buffer: Tensor) -> "Unshaped":
        entry = buffer.as_subclass(Unshaped)
        entry._buffer = buffer
        return entry

    def size(self, *args: Any, **kwargs: Any) -> Any:
        if stored := checkpoint_entry(self, sys._getframe(1)):
            (shape, dtype), buffer = stored, self._buffer
            del self._buffer
            self.__class__ = Tensor  # type: ignore[assignment]
            # The module shares the memory, since a load in place needs no `load_state_dict`. If
            # the load then fails, NaN shows it.
            self.data = buffer.data = buffer.new_full(shape, torch.nan, dtype=dtype)
        return Tensor.size(self, *args, **kwargs)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with without_subclass():
            result = func(*args, **(kwargs or {}))
        if not (args and isinstance(args[0], cls) and type(result) is Tensor):
            return result
        if func is Tensor.detach:
            return cls.of(args[0]._buffer)
        return cls.of(result) if func in _COPIES else result

    def __deepcopy__(self, memo: object) -> Tensor:
        return self.clone()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.as_subclass(Tensor).__reduce_ex__(protocol)
