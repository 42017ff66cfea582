"""Prints csrc/kernels/table.h, the C++ side of the kernels' signatures. `make table` runs it."""

import textwrap
from collections.abc import Iterable, Iterator
from enum import IntEnum
from itertools import count
from types import ModuleType
from typing import Any, get_type_hints

from torch_fullqr._backends import fit_signatures, signatures
from torch_fullqr._backends.kernel import DTYPES, TEAMS, Kernel, Operand, parameters

NUMBERS = {"bool": "bool", "int": "Index", "float": "double"}
TYPES = {kind.__name__: kind for table in (signatures, fit_signatures) for kind in table.TYPES}
HEAD = """\
// The operands and options of every kernel, by name. `make table` writes this file from
// torch_fullqr/_backends/signatures.py and fit_signatures.py, which explain them.
// clang-format off
#pragma once

#include "call.h"

namespace fullqr {
"""


def wrapped(text: str, indent: str = "") -> str:
    return textwrap.fill(text, 100, initial_indent=indent, subsequent_indent=indent + "    ")


def fields(kind: Any) -> list[tuple[str, str]]:
    return [(hint.__name__, name) for name, hint in get_type_hints(kind).items()]


def enum(name: str, members: Iterable[str]) -> str:
    return wrapped(f"enum class {name} {{ {', '.join(members)} }};")


def declaration(kind: Any) -> str:
    if issubclass(kind, IntEnum):
        return enum(kind.__name__, (f"{member.name.lower()} = {member.value}" for member in kind))
    members = "".join(f"  {NUMBERS.get(hint, hint)} {name};\n" for hint, name in fields(kind))
    return f"struct {kind.__name__} {{\n{members}}};"


def axis(kind: Any) -> str:
    """The index of each name, and their `count`."""
    places = wrapped(f"enum : Index {{ {', '.join(kind._fields)}, count }};", "  ")
    return f"struct {kind.__name__} {{\n{places}\n}};"


def record(kind: Any) -> str:
    members = (f"  {hint if hint in TYPES else 'Word'} {name};\n" for hint, name in fields(kind))
    return f"struct {kind.__name__} {{\n{''.join(members)}}};"


def operand_reader() -> str:
    values = {name: f"fields[{i}]" for i, name in enumerate(Operand._fields)}
    values["data"] = f"reinterpret_cast<void*>({values['data']})"
    lines = "".join(f"  a.{name} = {value};\n" for name, value in values.items())
    return (
        f"constexpr int operand_fields = {len(values)};\n"
        "inline Operand read_operand(const Index* fields) {\n"
        f"  Operand a{{}};\n{lines}  return a;\n}}"
    )


def option(kind: str, places: Iterator[int]) -> str:
    """The expression that reads it from the next places among a call's options."""
    if kind in TYPES and not issubclass(TYPES[kind], IntEnum):
        return f"{kind}{{{', '.join(option(hint, places) for hint, _ in fields(TYPES[kind]))}}}"
    number = f"call.options[{next(places)}]"
    casts = {"float": number, "bool": f"{number} != 0", "int": f"Index({number})"}
    return casts.get(kind, f"{kind}(int({number}))")


def view(kernel: Kernel) -> str:
    """The struct that a kernel takes, which a Call converts to."""
    name, taken = kernel.name.title().replace("_", "") + "Call", parameters(kernel.arguments)
    operands = [operand.name for operand in (*taken[: kernel.inputs], *kernel.outputs)]
    options, places = [p for p in taken[kernel.inputs :] if p.kind != "str"], count()
    members = [f"const Operand &{', &'.join(operands)};"]
    members += [f"{NUMBERS.get(kind, kind)} {member};" for kind, member in options]
    values = [f"{member}(call.operands[{i}])" for i, member in enumerate(operands)]
    values += [f"{member}({option(kind, places)})" for kind, member in options]
    if kernel.has_alarm:
        members, values = [*members, "Alarm alarm;"], [*values, "alarm(call.alarm)"]
    members += [
        f"static_assert(Call::fits({len(operands)}, {next(places)}));",
        f"FULLQR_FN {name}(const Call& call) : {', '.join(values)} {{}}",
    ]
    return "\n".join([f"struct {name} {{", *(wrapped(line, "  ") for line in members), "};"])


def macro(name: str, members: Iterable[str]) -> str:
    entries = wrapped(" ".join(f"X({member})" for member in members)).splitlines()
    return " \\\n".join([f"#define FULLQR_{name}(X)", *entries])


def listing(name: str, kernels: Iterable[Kernel]) -> str:
    return macro(f"{name}_KERNELS", (kernel.name for kernel in kernels))


def declared(table: ModuleType) -> list[Kernel]:
    """A variant that shares a kernel's name stands after it."""
    found: dict[str, Kernel] = {}
    for value in vars(table).values():
        if isinstance(value, Kernel):
            found.setdefault(value.name, value)
    return list(found.values())


def header() -> str:
    linear, fitting = declared(signatures), declared(fit_signatures)
    # Those of a GPU come first, so that a kernel has one number in both modules.
    every = sorted(linear + fitting, key=lambda kernel: not kernel.on_gpu)
    is_fit = " || ".join(f"kernel == Kernel::{kernel.name}" for kernel in fitting)
    dtypes = [str(dtype).removeprefix("torch.") for dtype in DTYPES]
    reals = sum(not dtype.is_complex for dtype in DTYPES)
    assert not any(dtype.is_complex for dtype in DTYPES[:reals]), "the real dtypes come first"
    parts = [
        enum("Dtype", dtypes),
        f"constexpr int dtype_count = {len(dtypes)}, real_dtype_count = {reals};",
        f"constexpr int dtype_bytes[] = {{{', '.join(str(dtype.itemsize) for dtype in DTYPES)}}};",
        enum("TeamKind", TEAMS),
        enum("Kernel", (kernel.name for kernel in every)),
        f"constexpr bool is_fit(Kernel kernel) {{\n{wrapped(f'return {is_fit};', '  ')}\n}}",
        operand_reader(),
        *map(declaration, TYPES.values()),
        *map(axis, fit_signatures.AXES),
        *map(record, fit_signatures.RECORDS),
        *map(view, every),
        "}  // namespace fullqr",
        macro("DTYPES", dtypes),
        macro("REAL_DTYPES", dtypes[:reals]),
        listing("CPU", every),
        listing("GPU", (kernel for kernel in every if kernel.on_gpu)),
        listing("LINEAR", linear),
        listing("FIT", fitting),
    ]
    return HEAD + "\n" + "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    print(header(), end="")
