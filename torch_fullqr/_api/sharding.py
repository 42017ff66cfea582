"""Runs methods other than `forward` under `fully_shard`, which gathers parameters only for that."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from .._base.torch_private import as_fsdp_forward, idle_fsdp_modules, shard_groups

Method = Callable[[Any], Tensor]
Result = TypeVar("Result")
_DONE, _MORE, _FAILED = range(3)


@contextmanager
def gathering(module: nn.Module, method: Method) -> Iterator[tuple[Method, list[Any]]]:
    """`method` with the parameters gathered, and the groups in which it is a collective."""
    idle = idle_fsdp_modules()
    if not idle or next(module.parameters(), None) is None:
        yield method, []
        return
    # From the inside out. FSDP takes the first module that runs for its root, so all above run.
    inside = [part for part in module.modules() if part is not module and part in idle][::-1]
    around = [parent for parent in idle if module in parent.modules()]
    around.sort(key=lambda parent: len(list(parent.modules())))
    for parent in around:
        method = partial(as_fsdp_forward, parent, method)
    before = {part: list(map(id, part.parameters())) for part in inside + around}
    if before and torch.is_inference_mode_enabled():
        # FSDP keeps the memory of its first gather, and training could not write to it.
        method = torch.inference_mode(False)(torch.no_grad()(method))
    try:
        yield method, list(dict.fromkeys(group for part in before for group in shard_groups(part)))
    finally:
        # A root stays gathered until a backward pass, and would miss an optimizer's step meanwhile.
        for part, parameters in before.items():
            if list(map(id, part.parameters())) != parameters:
                part.reshard()  # type: ignore[operator]


def call_gathered(module: nn.Module, method: Method, x: Any) -> Tensor:
    """`method(x)`, with the module's parameters gathered."""

    def call() -> Tensor:
        with gathering(module, method) as (gathered, _):
            return gathered(x)

    if not torch.compiler.is_dynamo_compiling():
        return call()
    return torch.compiler.disable(call)() if is_sharded(module) else method(x)


def is_sharded(module: nn.Module) -> bool:
    """Whether `fully_shard` was applied to this very module. Asking imports nothing."""
    return hasattr(type(module), "reshard")


def in_step(
    caller: str,
    consume: Callable[[Method], Result],
    method: Method,
    groups: list[Any],
    device: torch.device,
) -> Result:
    """`consume(method)`, where ranks make unequal numbers of calls, each a collective.

    Each makes at least one, and repeats its last until all are done. If one raises, all do.
    """
    if not groups:
        return consume(method)
    last, state = None, _MORE

    def vote(own: int) -> None:
        nonlocal state
        highest = torch.tensor(own, device=device)
        for group in groups:
            torch.distributed.all_reduce(highest, torch.distributed.ReduceOp.MAX, group)
        state = int(highest)
        if state == _FAILED != own:
            raise ValueError(f"{caller}: another rank failed on its batches. Its error says why.")

    def step(x: Any) -> Tensor:
        nonlocal last
        vote(_MORE)
        last = x
        return method(x)

    try:
        result = consume(step)
        vote(_DONE)
        while state == _MORE:
            method(last)
            vote(_DONE)
    except Exception:  # whatever it is, the other ranks must hear of it
        if state != _FAILED:
            vote(_FAILED)
        raise
    return result
