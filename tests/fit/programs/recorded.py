"""A function's program, against torch's values and automatic derivatives."""

import torch
from fit.problems import close

from torch_fullqr._fit.models.definition import Definition
from torch_fullqr._fit.models.model import Form, Model, split_parts


def model_of(function, alpha, x, per_curve_x=False):
    form = Form(per_curve_x, False, True)
    definition = Definition(function, None, len(alpha))
    return Model(definition, alpha, x[None, None] if per_curve_x else x, form).prepare()


def values_and_jacobian(model, alpha, x):
    Phi, D, incidence, _ = model.evaluate(
        alpha[None], x[None, None] if model.per_curve_x else x, "all"
    )
    jacobian = Phi.new_zeros(*Phi.shape[2:], len(alpha))
    jacobian[:, incidence[:, 0], incidence[:, 1]] = D[0, 0]
    return Phi[0, 0], jacobian


def check(function, alpha, x, per_curve_x=False, tolerance=1e-12):
    """Records at alpha, and compares at another point, with errors relative to each column."""

    def real(a):
        value = function(a, x)
        return split_parts(value, 0) if value.is_complex() else value.to(a.dtype)

    model = model_of(function, alpha, 0.9 * x if per_curve_x else x, per_curve_x)
    assert model.obstacle is None
    other = 1.1 * alpha + 0.01
    expected = real(other), torch.autograd.functional.jacobian(real, other, vectorize=True)
    for found, exact in zip(values_and_jacobian(model, other, x), expected, strict=True):
        size = exact.abs().amax(0).clamp(min=1)
        close(found / size, exact / size, 0, tolerance)
    return model
