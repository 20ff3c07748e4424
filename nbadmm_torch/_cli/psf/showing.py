"""What `nbadmm psf` tells of a PSF that it made: in words, and in a picture."""

import math

import numpy as np

from nbadmm_torch._cli.figures import Panel
from nbadmm_torch._cli.psf.making import BeadField, MadePsf
from nbadmm_torch._psf.optics import OpticalPSF
from nbadmm_torch._psf.window import widths
from nbadmm_torch._psf.zernike import evaluate_terms, name_term

_SMALLEST_TERM = 0.01  # Waves RMS, for a term to be named.
_MOST_TERMS = 8
_MOST_ROWS = 4


def describe_psf(made: MadePsf) -> list[str]:
    """Return lines that give each PSF's shape and width, and what a fit found."""
    known = set(made.axes) <= set(made.sampling.sizes)
    steps = [made.sampling.sizes[axis] if known else 1 for axis in made.axes]
    unit = (made.sampling.unit or "µm") if known else "pixels"
    lines = []
    for number, kernel in enumerate(made.kernels):
        shape = " × ".join(map(str, kernel.shape))
        width = " × ".join(f"{width:.3g}" for width in widths(kernel) * steps)
        own = [f"shape {shape}, width at half maximum {width} {unit}"]
        if made.models:
            own += _describe_fit(made.models[number])
        lines += [_label(made, number) + line for line in own]
    return lines


def draw_psf(made: MadePsf) -> list[list[Panel]]:
    """Return a row of panels for each PSF, or for the first, middle and last of many.

    A row has the beads, sections through the origin in true proportion, and a fitted wavefront.
    """
    count = len(made.kernels)
    sizes = made.sampling.sizes
    rows = []
    for number in range(count) if count <= _MOST_ROWS else (0, count // 2, count - 1):
        label = _label(made, number)
        psf = made.kernels[number] / made.kernels[number].max()
        row = [_draw_beads(made.fields[number])] if made.fields else []
        row.append(
            Panel(
                f"{label}PSF in focus", psf if psf.ndim == 2 else psf[len(psf) // 2], (0, 1), stretched=True
            )
        )
        for name, across in {"X": 1, "Y": 2}.items() if psf.ndim == 3 else ():
            aspect = sizes["Z"] / sizes[name] if {"Z", name} <= set(sizes) else 1
            section = psf.take(psf.shape[across] // 2, across)
            row.append(Panel(f"{label}PSF, Z against {name}", section, (0, 1), aspect, stretched=True))
        if made.models and made.models[number].fit_report is not None:
            row.append(_draw_wavefront(made.models[number]))
        rows.append(row)
    return rows


def _label(made: MadePsf, number: int) -> str:
    if len(made.kernels) == 1:
        return ""
    return f"channel {number}: " if made.weights is None else f"part {number}: "


def _describe_fit(model: OpticalPSF) -> list[str]:
    if model.fit_report is None:
        return []
    waves = model.aberrations
    largest = sorted(waves, key=lambda index: -abs(waves[index]))[:_MOST_TERMS]
    arguments = model.arguments()
    return [
        f"fitted to {model.fit_report}",
        f"blur {1000 * arguments['blur']:.0f} nm, axial scale {arguments['axial_scale']:.2f}",
        f"aberrations of {math.hypot(*waves.values()):.3f} waves RMS",
        *(
            f"  {waves[index]:+.3f} {name_term(index)}"
            for index in largest
            if abs(waves[index]) >= _SMALLEST_TERM
        ),
    ]


def _draw_beads(field: BeadField) -> Panel:
    """Return the beads from above, with a frame around each that was used."""
    view = np.fmax.reduce(field.image.reshape(-1, *field.image.shape[-2:])).astype(float)
    low = float(np.nanmedian(view))
    high = float(np.nanmax(view))
    line = max(view.shape) // 300 + 1
    half = np.array(field.frame) // 2
    for centre in field.centres[:, -2:].round().astype(int):
        box = view[tuple(map(slice, (centre - half).clip(0), centre + half + 1))]
        box[:line] = box[-line:] = box[:, :line] = box[:, -line:] = low + (high - low) / 4
    return Panel(f"The image, and the {len(field.centres)} spots used", view, (low, high), stretched=True)


def _draw_wavefront(model: OpticalPSF) -> Panel:
    y, x = np.meshgrid(np.linspace(-1, 1, 129), np.linspace(-1, 1, 129), indexing="ij")
    waves = model.aberrations
    wavefront = np.tensordot(list(waves.values()), evaluate_terms(list(waves), y, x), 1)
    wavefront[np.hypot(y, x) > 1] = np.nan
    limit = max(float(np.nanpercentile(np.abs(wavefront), 99)), 0.1)
    return Panel("The wavefront, in waves", wavefront, (-limit, limit))
