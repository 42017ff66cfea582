"""Comparisons of `fq.linalg` with `torch.linalg`."""

import pytest
import torch
from support import assert_near, eps

from torch_fullqr import linalg


def fields(result):
    return tuple(result) if isinstance(result, tuple) else (result,)


def layout(X):
    """The strides that matter, less the gaps that torch leaves between a solution's columns."""
    strides = torch.empty_like(X).stride() if X.numel() else [0] * X.ndim
    return [stride for stride, size in zip(strides, X.shape, strict=True) if size > 1]


def assert_alike(actual, expected):
    assert type(actual) is type(expected)
    for X, Y in zip(fields(actual), fields(expected), strict=True):
        assert (type(X), X.dtype, X.shape, layout(X)) == (type(Y), Y.dtype, Y.shape, layout(Y))
        assert X.is_contiguous() or not Y.is_contiguous()
        assert_near(X, Y, 0 if X.dtype == torch.int64 else 1000 * eps(X.dtype))


def assert_same(name, *arguments, **options):
    actual = getattr(linalg, name)(*arguments, **options)
    assert_alike(actual, getattr(torch.linalg, name)(*arguments, **options))
    return actual


def assert_same_error(name, *arguments, **options):
    errors = []
    for module in (linalg, torch.linalg):
        with pytest.raises((RuntimeError, TypeError, IndexError)) as caught:
            getattr(module, name)(*arguments, **options)
        errors.append(caught.type)
    assert errors[0] is errors[1]
