"""`nbadmm demo`."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nbadmm_torch._cli import shared

if TYPE_CHECKING:
    from torch import Tensor

    from nbadmm_torch._layer.layer import NBADMM


def demo(
    photograph: Annotated[
        Path | None, typer.Argument(help="A clean image. Without one, a phantom is drawn.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The picture; demo.png, or the next free name.")
    ] = None,
    r: Annotated[float, typer.Option(help="The dispersion; inf is Poisson.")] = 10.0,
    peak: Annotated[float, typer.Option(min=1e-3, help="The mean count of the brightest pixel.")] = 80.0,
    seed: shared.Seed = 0,
    force: shared.Force = False,
) -> None:
    """Blur an image, add noise, restore it, and draw the three side by side."""
    import torch

    import nbadmm_torch as nb
    from nbadmm_torch._cli.figures import Panel, check_figure, save_panels
    from nbadmm_torch._files import grey_planes, read_image

    output, copies = output or Path("demo.png"), 1 if output is None and not force else 0
    while copies and output.exists():
        copies += 1
        output = Path(f"demo-{copies}.png")
    check_figure(output, force)
    shared.photographs_expected()
    clean = _phantom() if photograph is None else torch.from_numpy(grey_planes(read_image(photograph))[0])
    if not clean.max() > 0:
        raise ValueError(f"{photograph} is black, or holds NaN")
    if clean.min() < 0:
        raise ValueError(f"{photograph} has negative values, so it is no scene of light")
    clean, psf = clean / clean.max() * peak, nb.gaussian_psf(10, 2.0)
    counts = nb.sample_counts(nb.blur(clean, psf), r, generator=torch.Generator().manual_seed(seed))

    layer = nb.NBADMM.pretrained(psf, r, backend="fused", learn=())
    shared.show("Loading the kernels; the first run compiles them, which takes some seconds.")
    restored, seconds = _timed(layer, counts)

    before, after = (
        10 * torch.log10(peak**2 / (x - clean).square().mean()).item() for x in (counts, restored)
    )
    titles = "Scene", f"Blurred counts, r = {r:g}: {before:.2f} dB", f"Restored: {after:.2f} dB"
    images = clean, counts, restored
    panels = [Panel(title, image.numpy(), (0, peak)) for title, image in zip(titles, images, strict=True)]
    save_panels(output, [panels], force)
    timing = f"in {seconds * 1e3:.0f} ms on the fused path and one thread"
    shared.show(f"PSNR {before:.2f} dB -> {after:.2f} dB {timing}; wrote {output}")


def _timed(layer: "NBADMM", counts: "Tensor") -> tuple["Tensor", float]:
    """A second call and its seconds. On one thread, the first has half as much to compile."""
    import torch

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        layer(counts)
        start = time.perf_counter()
        return layer(counts), time.perf_counter() - start
    finally:
        torch.set_num_threads(threads)


def _phantom() -> "Tensor":
    """Cells with nuclei, a row of bars and a row of dots, on a sloping background."""
    import torch

    y, x = torch.meshgrid(torch.arange(320.0), torch.arange(400.0), indexing="ij")
    image = 0.06 + 0.1 * x / 400
    for row, column, radius, level in [(90, 90, 62, 0.4), (120, 225, 52, 0.55), (75, 330, 42, 0.3)]:
        image += level * (((y - row) * 1.15).hypot(x - column) < radius)
        image += 0.35 * ((y - row - 8).hypot(x - column + 10) < radius / 3)
    for i in range(6):
        image += 0.6 * (((x - 45 - 28 * i).abs() < 9 - i) & ((y - 250).abs() < 40))
        image += 0.8 * ((y - 225 - 50 * (i % 2)).hypot(x - 240 - 26 * i) < 15 - 2 * i)
    return image
