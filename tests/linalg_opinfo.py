"""Compares `fq.linalg` with torch on torch's own test inputs, and prints how many there were.

It needs its own process: importing them freezes the flags of `torch.backends`.
"""

import json
from collections import Counter

import torch
from like_torch import assert_same, assert_same_error
from support import DTYPES
from torch.testing._internal.opinfo.definitions.linalg import op_db

torch.manual_seed(0)
counts = Counter()
for op in op_db:
    name = op.name.removeprefix("linalg.")
    # That variant of lstsq repeats the samples, for a wrapper with other arguments.
    if name not in ("qr", "lstsq", "pinv", "householder_product") or "grad" in op.variant_test_name:
        continue
    for dtype, tracked in zip(DTYPES, (False, True, True, False), strict=True):
        # The method `sample_inputs` spends seconds on searching the stack for a test's name.
        for sample in op.sample_inputs_func(op, "cpu", dtype, tracked):
            arguments = sample.input, *sample.args
            if op.variant_test_name == "singular":  # given as two factors
                arguments = (arguments[0] @ arguments[1].mT,)
            assert_same(name, *arguments, **sample.kwargs)
            counts[name] += 1
    for error in op.error_inputs_func(op, "cpu") if op.error_inputs_func else ():
        sample = error.sample_input
        assert_same_error(name, sample.input, *sample.args, **sample.kwargs)
        counts["errors"] += 1
print(json.dumps(counts))
