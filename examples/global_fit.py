"""Finds the rates that simulated spectra share at all wavelengths: global_fit.py [PICTURE]."""

import sys

import torch
from matplotlib import pyplot

import torch_fullqr as fq


def main(picture: str = "global_fit.png") -> None:
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    delay, wavelength = torch.logspace(-1, 2.7, 150), torch.linspace(420, 720, 300)
    rates, basis = torch.tensor([0.8, 0.09, 0.012]), fq.bases.exponentials()
    bands = fq.bases.gaussians()(torch.tensor([480.0, 25, 560, 35, 640, 30]), wavelength)
    spectra = bands @ torch.tensor([[1.0, 0, -0.3], [-0.6, 0.8, 0], [0, -0.4, 0.7]])
    signal = spectra @ basis(rates, delay).T + 0.05 * torch.randn(300, 150)

    result = fq.fit(basis, delay, signal, [2, 0.2, 0.005], shared=True)
    print(f"True rates: {rates.tolist()}")
    result.summary()

    figure, (data, traces, found) = pyplot.subplots(1, 3, figsize=(12, 3.3), layout="constrained")
    t, nm = delay.numpy(), wavelength.numpy()
    figure.colorbar(data.pcolormesh(t, nm, signal.numpy(), cmap="RdBu_r", vmin=-0.8, vmax=0.8))
    data.set(title="Signal", xscale="log", xlabel="delay (ps)", ylabel="wavelength (nm)")

    fitted = result.predict(delay)
    for i, colour in zip((60, 140, 220), ("C3", "C4", "C5"), strict=True):
        traces.plot(t, signal[i].numpy(), ".", color=colour, markersize=3, alpha=0.6)
        traces.plot(t, fitted[i].numpy(), color=colour, label=f"{nm[i]:.0f} nm")
    traces.set(title="Three of the 300 fits", xscale="log", xlabel="delay (ps)")
    traces.legend(frameon=False)

    for j, (rate, error) in enumerate(zip(result.alpha, result.alpha_stderr, strict=True)):
        found.plot(nm, result.coefficients[:, j].numpy(), label=f"{rate:.4f} ± {error:.4f} / ps")
    found.plot(nm, spectra.numpy(), "k--", linewidth=0.8)
    found.set(
        title="Spectrum of each rate (dashed: true)", xlabel="wavelength (nm)", ylim=(-0.8, 1.7)
    )
    found.legend(frameon=False, loc="upper right")
    figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    main(*sys.argv[1:])
