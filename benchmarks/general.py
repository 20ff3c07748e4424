"""The general layer, told the noise, nothing tuned: python -m benchmarks.general DATA [SECTION ...]."""

import argparse
import itertools
import math
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import tifffile
import torch
from matplotlib.figure import Figure

import nbadmm_torch as nb
from benchmarks import richardson_lucy, scenes
from benchmarks.photometry import PLANTED_SKY, Photometry, aperture_flux, photometry, planted_stars
from benchmarks.protocols import DISPERSIONS, PEAK, PSF, degrade, load_folder, psnr, table
from benchmarks.scenes import Array, Scene

SIGNIFICANCES = (7, 15, 50, 1000)


class Bench:
    """With `validation`, the scenes have other seeds and the photographs are others."""

    def __init__(self, data: Path, model: Path | None, validation: bool, peer: bool) -> None:
        self.data, self.seed, self.peer = data, 100 * validation, peer
        self.layer = nb.NBADMM.load(model) if model else nb.NBADMM.pretrained(None, math.inf, "general")

    def restored(self, scene: Scene) -> Array:
        self.layer.spacing = scene.spacing and tuple(size / min(scene.spacing) for size in scene.spacing)
        counts = scene.counts.astype(np.float32)
        return self.layer(counts, psf=scene.psf, r=scene.r, background=scene.background).numpy()

    def compared(self, title: str, cases: Iterable[tuple[str, Scene]]) -> str:
        methods: dict[str, Callable[[Scene], Array]] = {"General": self.restored}
        methods |= {"Oracle Richardson–Lucy": _oracle} if self.peer else {}
        rows = {name: [psnr(f(s), s.truth, s.truth.max()) for f in methods.values()] for name, s in cases}
        return table(title, list(methods), rows | {"Mean": np.mean(list(rows.values()), 0)})

    def volumes(self) -> str:
        cases = itertools.product(scenes.SPECIMENS, (30, 1000))
        return self.compared("Volumes", ((f"{k}, {p}", scenes.volume(k, self.seed, p)) for k, p in cases))

    def stacks(self) -> str:
        return self.compared("Real stacks", scenes.stacks(self.data / "clean/stacks"))

    def unfamiliar(self) -> str:
        return self.compared("Other generators", scenes.unfamiliar(self.seed))

    def planes(self) -> str:
        cases = scenes.family(seed=10 + self.seed)
        return self.compared("Fluorescence planes", (case for case in cases if case[0].startswith("2-D")))

    def field(self) -> str:
        images = [
            PEAK * x for x in load_folder(self.data / ("bsds/val" if self.seed else "bsds/paper")).values()
        ]
        images = [image[80:240, 80:240] for image in images[:5]] if self.seed else images
        self.layer.spacing = None
        scores = [
            float(
                np.mean(
                    [psnr(self.layer(degrade(x, PSF, r, 0, "open"), psf=PSF, r=r), x, PEAK) for x in images]
                )
            )
            for r in DISPERSIONS
        ]
        return table(
            "Field protocol, r", [*DISPERSIONS, "Mean"], {"General": [*scores, float(np.mean(scores))]}
        )

    def planted(self) -> str:
        """The mean share of their flux that 36 stars keep, over two draws."""
        rows = {
            name: [
                sum(self._flux_kept(sigmas, given, draw) for draw in range(2)) / 2 for sigmas in SIGNIFICANCES
            ]
            for name, given in (("Sky given", True), ("Sky not given", False))
        }
        return table("Planted stars, σ", SIGNIFICANCES, rows, ".3f")

    def _flux_kept(self, significance: float, given: bool, draw: int) -> float:
        counts, psf, places, flux = planted_stars(significance, np.random.default_rng([self.seed, draw]))
        image = self.restored(Scene(counts, psf, counts, PLANTED_SKY * given))
        return float(np.mean([aperture_flux(image, *place) for place in places]) / flux)

    def sky(self) -> str:
        frames = {seed: scenes.sky(seed) for seed in range(self.seed, self.seed + 4)}
        found = np.array(
            [photometry(self.restored(frame), frame.truth, seed) for seed, frame in frames.items()]
        )
        row = [*100 * found[:, :5].mean(0), found[:, 5].sum(), found[:, 6].mean(), found[:, 7].sum()]
        return table("Sky (flux errors in %)", Photometry._fields, {"General": row}, ".1f")

    def point(self) -> str:
        """The PSNR lost far from one bright point, in the worst of three draws."""
        psf, ramp = nb.gaussian_psf(13, 1.5), torch.linspace(0, 12, 96)
        layers = {"Plain": nb.NBADMM(psf, math.inf), "General": self.layer}
        self.layer.spacing = None

        def loss(layer: nb.NBADMM, scene: torch.Tensor, flux: float, draw: int) -> float:
            point = torch.zeros(96, 96)
            point[8, 8] = flux
            counts, more = (degrade(x, psf, math.inf, self.seed + draw, "open") for x in (scene, point))
            without, beside = (
                psnr(layer(x, psf=psf)[32:, 32:], scene[32:, 32:], 1) for x in (counts, counts + more)
            )
            return without - beside

        fields = {"flat": torch.full((96, 96), 3.0), "waves": 20 + 15 * ramp.sin() * ramp.cos()[:, None]}
        rows = {
            f"{name}, {kind}": [
                max(loss(layer, scene, 10**k, draw) for draw in range(3)) for k in range(2, 6)
            ]
            for (name, layer), (kind, scene) in itertools.product(layers.items(), fields.items())
        }
        return table("dB lost, by photons", [10**k for k in range(2, 6)], rows)

    def nucleus(self) -> str:
        """Draw the measured stack beside deconwolf's result and ours, from above and from the side.

        The last PSF adds the spherical aberration of a typical nucleus, whose index is below that of the oil.
        """
        names, voxel = ("nucleus.tif", "nucleus_deconwolf.tif"), (0.3, 0.13, 0.13)
        stack, peer = (tifffile.imread(self.data / "widefield" / name).astype(float) for name in names)
        counts = (stack - 600) / 7.5  # About the offset and the gain that its noise shows.
        images = {"Recorded": stack, "deconwolf": peer}
        for name, index, depth in (("General", None, 0), ("With aberration", 1.38, 5)):
            psf = nb.optical_psf(
                na=1.45, wavelength=0.461, refractive_index=1.512, pixel_size=voxel, size=(79, 101, 101),
                specimen_index=index, depth=depth,
            ).numpy()  # fmt: skip
            images[name] = self.restored(Scene(stack, psf, counts, 0, voxel))
        figure, plane = Figure(figsize=(16, 5), layout="constrained"), peer.sum((1, 2)).argmax()
        for (name, image), (above, side) in zip(
            images.items(), figure.subplots(1, 8).reshape(2, 4).T, strict=True
        ):
            style = {"vmin": 0, "vmax": np.quantile(image, 0.9995), "cmap": "magma"}
            above.imshow(image[plane], **style)
            side.imshow(image[:, :, 50].T, aspect=voxel[1] / voxel[0], **style)
            for axes in (above, side):
                axes.set(title=name, xticks=[], yticks=[])
        (path := Path("results/nucleus.png")).parent.mkdir(exist_ok=True)
        figure.savefig(path)
        return f"The nucleus is drawn in {path}"

    def speed(self) -> str:
        scene = scenes.volume("filaments")
        counts, psf = (torch.tensor(x, dtype=torch.float32) for x in (scene.counts, scene.psf))

        def seconds(work: Callable[[], object]) -> float:
            began = time.perf_counter()
            work()
            return time.perf_counter() - began

        def peer() -> object:
            return next(itertools.islice(richardson_lucy.iterates(counts, psf, scene.background), 99, None))

        pairs = np.array([(seconds(lambda: self.restored(scene)), seconds(peer)) for _ in range(6)][1:])
        row = [*np.median(pairs, 0), np.median(pairs[:, 0] / pairs[:, 1])]
        return table("32×96×96", ["General, s", "100 Richardson–Lucy, s", "Ratio"], {"Median of 5": row})


def _oracle(scene: Scene) -> Array:
    counts, psf = (torch.tensor(x, dtype=torch.float32) for x in (scene.counts, scene.psf))
    iterates = richardson_lucy.iterates(counts, psf, scene.background)
    return richardson_lucy.oracle(iterates, lambda image: psnr(image, scene.truth, 1))[0].numpy()


SECTIONS = (
    "volumes",
    "stacks",
    "unfamiliar",
    "planes",
    "field",
    "planted",
    "sky",
    "point",
    "nucleus",
    "speed",
)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="as docs/benchmarks.md describes it")
    parser.add_argument("sections", nargs="*", default=SECTIONS, help=", ".join(SECTIONS))
    parser.add_argument("--model", type=Path, help="a file in place of the shipped model")
    parser.add_argument(
        "--validation", action="store_true", help="other scenes, for choosing between designs"
    )
    parser.add_argument("--peer", action="store_true", help="also run Richardson–Lucy, stopped by the truth")
    options = parser.parse_args(arguments)
    bench = Bench(options.data, options.model, options.validation, options.peer)
    with torch.no_grad():
        for name in options.sections:
            print(getattr(bench, name)(), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
