"""Wrote the files `*_0_2.pt*`, with release 0.2 and torch 2.13.0: what that release added.

It is the record of what they hold. Never write them again with a later release.
"""

import pickle
import sys
from operator import attrgetter
from pathlib import Path

import torch
from stored_models import stretched
from torch import nn

import torch_fullqr as fq
from torch_fullqr import bases

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
folder, x = Path(sys.argv[1]), torch.linspace(0.1, 5, 16)


def fit(basis, x, y, *start, **options):
    result = fq.fit(basis, x, y, *start, **options)
    assert result.success.all()
    names = "alpha coefficients residual rss status iterations dof covariance".split()  # noqa: SIM905
    expected = {name: getattr(result, name) for name in names}
    expected |= {"at": x, "band": result.confidence_band(x)}
    expected["words"] = result.route, list(result.parameters)
    return pickle.dumps(result), result.state_dict(), pickle.dumps(basis), expected


def measured(basis, alpha, x):
    return basis(alpha, x).sum(-1) + 0.003 * torch.randn(2, len(x))


decay, peak = bases.exponentials(constant=True, count=1), bases.voigts() + bases.polynomial(1)
y, shape = measured(decay, [1.5], x), [2.5, 0.6, 0.4]
blurred = bases.convolved(bases.exponentials(), [0.5, 0.3, 0.2])
own, spot = bases.custom(stretched, ["rate", "power"]), bases.gaussians_2d()
xy = torch.cartesian_prod(x[::4], x[::4])
network = fq.VarPro(nn.Sequential(nn.Linear(1, 3), nn.Tanh()), ridge=1e-3, bias=True)
network.refit([(x[:, None], y.T)])
public = ["linalg.qr", "linalg.lstsq", "linalg.pinv", "linalg.householder_product"]
public += [f"bases.{name}" for name in bases.__all__]
pickles = {
    "fit": {
        "counts": fit(decay, x, (100 * y).round(), {"rate": 1.0}, loss="poisson"),
        "tied": fit(stretched, x, measured(own, [1, 0.8], x), [1, 1], shared=[False, True]),
        "far": fit(peak, x + 1e6, measured(peak, shape, x), [1e6 + 2.4, 0.5, 0.5]),
        "robust": fit(decay, x, y, loss="huber", f_scale=0.01, absolute_sigma=True),
        "real": fit(decay, x, torch.complex(y, 0.003 * torch.randn(16)), real_coefficients=True),
        "convolved": fit(blurred, x, measured(blurred, [1.0], x), [1.2]),
        "custom": fit(own, x, measured(own, [1, 0.8], x), {"rate": 1, "power": 1}),
        "spots": fit(spot, xy, measured(spot, [2, 2, 1], xy), [2.1, 1.9, 1.1]),
    },
    "varpro": (
        *(pickle.dumps(network), network.state_dict()),
        *(x[:, None], network.predict(x[:, None]).detach()),
    ),
    "public": {name: pickle.dumps(attrgetter(name)(fq)) for name in public},
}
torch.save(pickles, folder / "pickles_0_2.pt")


class NewOperators(nn.Module):
    def forward(self, A, b):
        operators = torch.ops.torch_fullqr
        Q, T, Z, _, _ = operators.truncate(A.detach(), None, 1e-8, 0)
        X, residual = operators.solve(A, Q, T, Z, b, False)
        return (
            operators.substitute(A, A[:3], False, False),
            operators.linalg_lstsq(A, b, None, "gelsd")[0],
            *operators.solve_pullback(A, Q, T, Z, X, residual, X.cos(), None, False, True),
        )


A, b = torch.randn(4, 3), torch.randn(4, 1)
program = torch.export.export(NewOperators(), (A, b))
for node in program.graph.nodes:  # these hold the paths of the machine
    node.meta.pop("stack_trace", None)
leaves = [X.clone().requires_grad_() for X in (A, b)]
outputs = program.module()(*leaves)
gradients = torch.autograd.grad(sum(X.sin().sum() for X in outputs), leaves)
expected = {"inputs": (A, b), "outputs": [X.detach() for X in outputs], "gradients": gradients}
torch.export.save(program, folder / "program_0_2.pt2")
torch.save(expected, folder / "program_0_2.pt")
