"""Problems whose answers are published."""

import json

import numpy as np
import pytest
import torch
from fit.problems import close

import torch_fullqr as fq
from torch_fullqr import bases
from torch_fullqr._fit.linear.linearize import JACOBIANS


def cubic_ratio(a, x):
    powers = x[:, None] ** torch.arange(4)
    return powers / (1 + powers[:, 1:] @ a)[:, None]


# NIST's name: the basis, the offset, and which of its parameters are coefficients.
NIST = {
    "MGH17": (bases.polynomial(0) + bases.exponentials(), None, [0, 1, 2]),
    "MGH10": (lambda a, x: (a[0] / (x + a[1])).exp()[:, None], None, [0]),
    "Lanczos3": (bases.exponentials(), None, [0, 2, 4]),
    "Thurber": (cubic_ratio, None, [0, 1, 2, 3]),
    "BoxBOD": (lambda a, x: -torch.expm1(-x[:, None] * a), None, [0]),
    "Roszman1": (
        lambda a, x: (-x[:, None]) ** torch.arange(2),
        lambda a, x: torch.atan(a[0] / (a[1] - x)) / torch.pi,
        [0, 1],
    ),
    "Chwirut2": (
        lambda a, x: x.new_empty(len(x), 0),
        lambda a, x: torch.exp(-a[0] * x) / (a[1] + a[2] * x),
        [],
    ),
}


def read_nist(path):
    """x, y, and for each parameter two starts, the certified value and its standard error."""
    lines = path.read_text().splitlines()
    rows = [line.split() for line in lines[:60]]
    table = [list(map(float, row[2:])) for row in rows if len(row) == 6 and row[1] == "="]
    y, x = np.loadtxt(lines[60:]).T
    return x, y, torch.tensor(table)


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("name", NIST)
def test_nist_certified_values(name, start, data_dir):
    basis, offset, linear = NIST[name]
    x, y, table = read_nist(data_dir / "nist_nls" / f"{name}.dat")
    nonlinear = [i for i in range(len(table)) if i not in linear]
    result = fq.fit(basis, x, y, table[nonlinear, start], offset=offset)
    assert result.success
    # Exponentials can trade places.
    values, order = torch.cat([result.coefficients, result.alpha]).sort()
    certified = table[table[:, 2].argsort()]
    close(values, certified[:, 2], 1e-7)
    close(result.covariance.diagonal().sqrt()[order], certified[:, 3], 1e-6)


@pytest.mark.parametrize("method", ["lm", "gauss-newton"])
@pytest.mark.parametrize("jacobian", JACOBIANS)
def test_golub_and_pereyras_first_problem(jacobian, method, data_dir, either_path):
    x, y, _ = read_nist(data_dir / "nist_nls" / "MGH17.dat")
    result = fq.fit(NIST["MGH17"][0], x, y, [0.01, 0.02], jacobian=jacobian, method=method)
    assert result.success
    close(result.rss, 5.4648946975e-5, 1e-9)


@pytest.mark.parametrize("jacobian", JACOBIANS)
def test_golub_and_pereyras_second_problem(jacobian, data_dir):
    def basis(a, t):
        peaks = torch.exp(-a[1:4] * (t[:, None] - a[4:]) ** 2)
        return torch.cat([torch.exp(-a[0] * t)[:, None], peaks], 1)

    data = json.loads((data_dir / "osborne2.json").read_text())
    result = fq.fit(basis, data["t"], data["y"], data["start"][4:], jacobian=jacobian)
    close(result.rss, 0.0401377, 1e-6)
    close(torch.cat([result.coefficients, result.alpha]), data["solution"], 1e-6)


def test_golub_and_pereyras_mossbauer_model_is_recovered():
    def basis(a, x):
        centres = torch.stack([a[0] - a[1] / 2, a[0] + a[1] / 2, a[3] - a[4] / 2, a[3] + a[4] / 2])
        doublets = 1 / (1 + ((x[:, None] - centres) / a[[2, 2, 5, 5]]) ** 2)
        singlet = 1 / (1 + ((x[:, None] - a[6]) / a[7]) ** 2)
        return torch.cat(
            [x[:, None] ** torch.arange(3), -doublets.view(-1, 2, 2).sum(-1), -singlet], 1
        )

    x, truth = torch.arange(1.0, 189), torch.tensor([78.5, 52, 4, 83, 21, 8, 97.5, 3])
    clean = basis(truth, x) @ torch.tensor([100, 0.02, -1e-4, 12, 8, 6])
    y = torch.stack([clean, clean + 0.1 * torch.randn(188)])
    result = fq.fit(basis, x, y, [80, 49, 5, 81, 24, 9.5, 100, 4])
    assert result.success.all()
    close(result.alpha[0], truth, 1e-11)
    assert ((result.alpha[1] - truth).abs() < 4 * result.alpha_stderr[1]).all()
    assert (result.alpha_stderr[1] < 0.03 * truth).all()


def test_oleary_and_rusts_weighted_fit(data_dir, either_path):
    def basis(a, t):
        return torch.exp(-a[[1, 0]] * t[:, None]) * torch.cos(a[[2, 1]] * t[:, None])

    data = json.loads((data_dir / "oleary_rust.json").read_text())
    result = fq.fit(basis, data["t"], data["y"], data["alpha_start"], weights=data["weights"])
    close(result.alpha, data["alpha_solution"], 1e-5)
    close(result.coefficients, data["c_solution"], 1e-5)
    close(result.residual, data["weighted_residuals"], 1e-3)
    close((result.rss / result.dof).sqrt(), data["sigma"], 1e-4)
    close(result.covariance, data["covariance"], 1e-3)


def test_global_fit_of_measured_spectra(data_dir):
    lines = (data_dir / "transient_absorption.ascii").read_text().splitlines()
    delays, spectra = np.array(lines[4].split(), float), np.loadtxt(lines[5:])[:, 1:]
    late = delays >= 3
    basis = bases.exponentials(constant=True)
    result = fq.fit(basis, delays[late], spectra[:, late], [0.3, 0.04, 0.01], shared=True)
    assert result.success
    close(result.alpha, [0.63989, 0.049114, 0.019953], 3e-5)
    close(result.rss, 0.02921967, 2e-7)


def test_a_battery_circuit(data_dir):
    def circuit(p, omega):
        root = torch.sqrt(1j * omega * p["tau"])
        branch = p["R2"] + p["W"] / (root * torch.tanh(root))
        return p["R1"] / (1 + 1j * omega * p["R1"] * p["C1"]) + 1 / (
            1 / branch + 1j * omega * p["C2"]
        )

    frequency, real, imaginary = np.loadtxt(data_dir / "impedance.csv", delimiter=",").T
    start = {"R1": 0.01, "C1": 100, "R2": 0.01, "W": 0.05, "tau": 100, "C2": 1}
    options = {
        "offset": circuit,
        "weights": imaginary < 0,
        "real_coefficients": True,
        "bounds": (0, None),
    }
    result = fq.fit(
        lambda p, x: x[:, None] ** 0, 2 * np.pi * frequency, real + 1j * imaginary, start, **options
    )
    assert result.success and result.route == "compiled"
    found = [
        result.coefficients[0],
        *(result.parameters[name] for name in ("R1", "C1", "R2", "C2")),
    ]
    close(torch.stack(found), [0.0165, 0.00868, 3.32, 0.00539, 0.220], 5e-3)


def test_a_phosphorus_spectrum(data_dir):
    ppm = [-16.15, -7.49, -2.46, -9.72, -8.25, 0, 2.95, 3.5, 4.82, 5.24, 6.24, 6.76]

    def lines(p, t):
        singlets = torch.exp(
            (2j * torch.pi * 120 * p["ppm"] - p["rate"]) * t[:, None] + 1j * p["phase"]
        )
        splitting = torch.cos(torch.pi * t[:, None] * torch.tensor([15.0, 16, 16] + [0] * 9))
        return singlets * splitting ** torch.tensor([2] + [1] * 11)

    real, imaginary = np.loadtxt(data_dir / "phosphorus_fid.txt").T
    t, start = 3e-4 + np.arange(len(real)) / 1e4, {"ppm": ppm, "rate": [50] * 12, "phase": 0}
    result = fq.fit(lines, t, real + 1j * imaginary, start, real_coefficients=True)
    assert result.success and result.route == "compiled"
    close(result.coefficients[[5, 11]], [4.435, 2.239], 2e-3)
    close(result.coefficients_stderr[5], 0.034, 0.05)


def test_three_profiles_of_one_peak(data_dir):
    def voigt(p, x):
        return bases.voigts(1)(p | {"gamma": p["sigma"]}, x)

    x, y = np.loadtxt(data_dir / "peak.dat").T
    results = [fq.fit(basis, x, y) for basis in (bases.gaussians(1), bases.lorentzians(1))]
    results.append(fq.fit(voigt, x, y, {"centre": 9, "sigma": 1}))
    close(torch.stack([result.rss for result in results]), [29.99432, 53.75354, 14.54486], 1e-6)
