"""Wrote `pickles_0_1.pt` and `program_0_1.pt2`, with release 0.1 (bab6669) and torch 2.13.0.

It is the record of what they hold. Never write them again with a later release.
"""

import pickle
import sys
from pathlib import Path

import torch
from stored_models import stretched
from torch import nn

import torch_fullqr as fq

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
folder, x, new_x = Path(sys.argv[1]), torch.linspace(0.1, 5, 12), torch.tensor([0.5, 6.0])


def fit(basis, y, start, *, errors_first=False, at=new_x, **options):
    result = fq.fit(basis, options.pop("x", x), y, start, **options)
    if errors_first:
        result = fq.FitResult.from_state_dict(result.state_dict(), basis)
    stored = pickle.dumps(result)
    names = "alpha coefficients residual rss status iterations dof covariance".split()  # noqa: SIM905
    expected = {name: getattr(result, name) for name in names}
    return stored, expected | {"at": at, "band": result.confidence_band(at)}


def varpro(y):
    model, inputs = fq.VarPro(nn.Sequential(nn.Linear(1, 3), nn.Tanh()), ridge=1e-3), x[:, None]
    loss = model(inputs, y).loss.detach()
    expected = {"x": inputs, "y": y, "loss": loss, "prediction": model.predict(inputs).detach()}
    return pickle.dumps(model), expected


y = 2 * torch.exp(-1.5 * x) + 0.5 + 0.01 * torch.randn(2, 3, 12)
decay, gaps = fq.bases.exponentials(constant=True), y.where(torch.arange(12) != 4, torch.nan)
A, b = torch.randn(4, 3), torch.randn(4)
problem, model = (A, b, A[:1], b[:1]), (A, torch.eye(4), b)
results = [
    *(f(A) for f in (fq.qr, fq.lq, fq.rq, fq.ql, fq.geqrf, fq.compact_wy, fq.pivoted_qr)),
    *(f(A, A) for f in (fq.gqr, fq.grq, fq.pivoted_gqr, fq.lstsq, fq.lse_cond)),
    *(fq.lse(*problem), fq.lse_ex(*problem), fq.glm(*model), fq.glm_ex(*model)),
    fq.VarPro(nn.Identity())(A, b),
]
public = [getattr(fq, name) for name in fq.__all__ if name != "bases"]
public += [getattr(fq.bases, name) for name in fq.bases.__all__]
pickles = {
    "varpro": {"vector": varpro(y[0, 0]), "matrix": varpro(y[0].T.clone())},
    "fit": {
        "built-in": fit(decay, y, [1.0]),
        "function": fit(stretched, y[0, 0].clone(), [1.0, 1.0]),
        "shared": fit(decay, y, [1.0], shared=True),
        "complex": fit(decay, torch.complex(y[0], y[1]), [1.0]),
        "restored": fit(decay, y, [1.0], errors_first=True),
        "options": fit(
            *(stretched, gaps, [1.0, 1.0]),
            x=x.expand(2, 3, 12),
            per_curve_x=True,
            at=new_x.expand(2, 3, 2),
            weights=1 + x,
            fixed=[False, True],
            nonnegative=True,
            nan_policy="omit",
        ),
    },
    "results": [(pickle.dumps(result), result._asdict()) for result in results],
    "public": {value.__name__: pickle.dumps(value) for value in public},
    "basis": pickle.dumps(fq.bases.gaussians() + fq.bases.polynomial(1)),
    "status": pickle.dumps(fq.FitStatus.STALLED),
    "parametrization": pickle.dumps(fq.orthogonal(nn.Linear(3, 4)).parametrizations.weight[0]),
}
torch.save(pickles, folder / "pickles_0_1.pt")


class EveryOperator(nn.Module):
    def forward(self, A, b):
        operators, (a, tau) = torch.ops.torch_fullqr, fq.geqrf(A)
        Q, R, LU = operators.qr(A, "complete")
        column, tolerance = tau[:, None], 8 * torch.finfo(A.dtype).eps
        return (
            fq.compact_wy(A).T,
            fq.ormqr(a, tau, A),
            *fq.pivoted_qr(A),
            *fq.lse(A, b, A[:1], b[:1]),
            operators.qr_pullback(Q, R, LU, Q.cos(), R.cos(), tolerance),
            operators.geqrf_pullback(a, column, a.cos(), column.cos(), tolerance),
            *operators.reflect_pullback(a, column, A, A.cos(), True),
        )


program = torch.export.export(EveryOperator(), (A, b))
for node in program.graph.nodes:  # these hold the paths of the machine
    node.meta.pop("stack_trace", None)
leaves = [X.clone().requires_grad_() for X in (A, b)]
outputs = program.module()(*leaves)
gradients = torch.autograd.grad(sum(X.sin().sum() for X in outputs), leaves)
expected = {"inputs": (A, b), "outputs": [X.detach() for X in outputs], "gradients": gradients}
torch.export.save(program, folder / "program_0_1.pt2")
torch.save(expected, folder / "program_0_1.pt")
