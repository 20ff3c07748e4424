"""Scenes for the general model, beyond those of `pretraining.scenes`: skies, and volumes of many kinds."""

import itertools
import math

import torch
from torch import Tensor

from pretraining.chance import chance, log_uniform, one_of, uniform
from pretraining.scenes import Library, Shape, random_field, softened, splatted, unit

_PLANES = {"photo": 50, "leaves": 4, "fluo": 13, "em": 3, "astro": 4, "brightfield": 1, "flat": 10}
_PLANES |= {"filaments": 3, "fibres": 8, "spots": 3, "vesicles": 9, "blobs": 4, "bodies": 9, "shapes": 4}
_PLANES |= {"shadows": 10, "texture": 8, "ridges": 5, "puncta": 20}
_VOLUMES = {"filaments": 4, "fibres": 20, "spots": 3, "vesicles": 19, "blobs": 6, "bodies": 24}
_VOLUMES |= {"layers": 20, "cloud": 4, "flat": 1, "shadows": 6, "texture": 6, "ridges": 8, "puncta": 12}


def specimen(library: Library, shape: Shape, thick: bool) -> tuple[str, Tensor]:
    """A kind, and a scene of it with a maximum of 1. The library's stacks are kept for validation."""
    kind = "bodies" if thick else one_of(_PLANES if len(shape) == 2 else _VOLUMES)
    if kind == "bodies":
        scene = bodies(shape, chance(0.7 if thick else 0.3))
        if chance(0.4):  # With organelles.
            inner = library.scene("spots" if chance(0.7) else "filaments", shape)
            scene = unit(scene) + inner * log_uniform(0.3, 5) * (unit(scene).sqrt() if chance(0.5) else 1)
    elif kind in ("vesicles", "fibres"):
        scene = vesicles(shape) if kind == "vesicles" else fibres(shape)
    elif kind == "shapes":
        scene = shapes(shape)
    elif kind == "shadows":
        return kind, shadows(library, shape)
    elif kind == "texture":
        return kind, texture(shape)
    elif kind == "ridges":
        return kind, ridges(shape)
    elif kind == "puncta":
        return kind, puncta(shape)
    elif kind == "layers":
        scene = layers(library, shape)
    elif kind == "cloud":
        scales = [random_field(shape, width) * width ** uniform(0, 1) for width in (uniform(0.7, 2), 3, 7)]
        scene = (uniform(0.2, 1.2) * unit(sum(scales[1:], scales[0])) * 3).exp()
    else:
        scene = library.scene(kind, shape)
    if len(shape) == 3 and kind != "bodies" and chance(0.5):  # A specimen thinner than the stack.
        depth = (torch.arange(shape[0]) - shape[0] * uniform(0.4, 0.6)).abs()
        scene = scene * ((uniform(3, 10) - depth) / uniform(0.4, 2)).sigmoid()[:, None, None]
    return kind, unit(scene)


def shadows(library: Library, shape: Shape) -> Tensor:
    """Return objects that absorb a part of an even, bright field."""
    if chance(0.5):
        islands = random_field(shape, log_uniform(1.5, 8)) > uniform(1, 2.8)
        objects = softened(islands.float(), log_uniform(0.25, 1.2))
    elif chance(0.5):
        objects = unit(bodies(shape, chance(0.5)))
    else:
        objects = library.scene("spots" if chance(0.5) else "filaments", shape)
    return 1 - uniform(0.2, 1) * objects


def texture(shape: Shape) -> Tensor:
    """Return an even grain of one size, from below a pixel to several."""
    grain = random_field(shape, log_uniform(0.5, 5), axial=uniform(0.5, 1))
    return unit((log_uniform(0.08, 0.7) * grain).exp())


def ridges(shape: Shape) -> Tensor:
    """Return winding membranes: the places where a smooth random field crosses a level."""
    scale = log_uniform(3, 12)
    field = random_field(shape, scale, axial=uniform(0.5, 1)) - uniform(-0.7, 0.7)
    thickness = log_uniform(0.6, 2.5) / scale
    return unit((-(field / thickness).square().clamp(max=30)).exp())


def puncta(shape: Shape) -> Tensor:
    """Return smooth spots on darkness, from barely resolved to several pixels wide."""
    is_plane = len(shape) == 2
    width = log_uniform(0.7, 3.5 if is_plane else 2.2)
    count = 1 + int(math.prod(shape) * log_uniform(3e-3, 6e-2) / (2 * width) ** len(shape))
    places = torch.rand(count, len(shape)) * (torch.tensor(shape) - 1)
    brightness = log_uniform(1.5, 30) ** -torch.rand(count)
    return unit(softened(splatted(places, brightness, shape), width, axial=uniform(0.4, 1)))


def with_scatterers(light: Tensor) -> Tensor:
    """Return a plane as radar sees it: with a fine grain, and with bright points that come in clusters."""
    shape = tuple(light.shape)
    grain = uniform(0, 0.35) * random_field(shape, log_uniform(0.5, 1.5))
    density = log_uniform(0.003, 0.06) * (uniform(0, 1.5) * random_field(shape, log_uniform(3, 12))).exp()
    points = (torch.rand(shape) < density) * (uniform(0.4, 1) * torch.randn(shape)).exp()
    return light * grain.exp() + log_uniform(2, 12) * light.mean() * softened(points, uniform(0.4, 0.9))


def vesicles(shape: Shape) -> Tensor:
    count = 2 + int(math.prod(shape) * log_uniform(5e-4, 1e-2) / (1 if len(shape) == 2 else 10))
    places = torch.rand(count, len(shape)) * torch.tensor(shape)
    return _drawn(places, 1 - uniform(0.5, 1) * torch.rand(count), shape, log_uniform(0.75, 1.6))


def fibres(shape: Shape) -> Tensor:
    """A few smooth random walks, which lie nearly flat."""
    count, rank = 1 + int(math.sqrt(shape[-1] * shape[-2]) * log_uniform(0.03, 0.5)), len(shape)
    heading = torch.randn(count, 1, rank) + torch.randn(count, 500, rank).cumsum(1) * log_uniform(0.01, 0.1)
    slant = torch.tensor([log_uniform(0.03, 0.3), 1, 1][-rank:])
    path = 0.25 * torch.nn.functional.normalize(heading * slant, dim=-1).cumsum(1)
    path = path - path[:, 250:251] + torch.rand(count, 1, rank) * torch.tensor(shape)
    brightness = (0.25 + torch.rand(count, 1)).expand(-1, 500)
    return _drawn(path.flatten(0, 1), brightness.flatten(), shape, log_uniform(0.65, 1.5))


def _drawn(places: Tensor, brightness: Tensor, shape: Shape, width: float) -> Tensor:
    """Round dots. A voxel is deeper than it is wide, so they take few slices."""
    places = places if chance(0.4) else places.round()
    return softened(splatted(places, brightness, shape), width, axial=uniform(0.25, 0.5))


def bodies(shape: Shape, alone: bool) -> Tensor:
    """Solid or hollow ellipsoids with a texture, alone in the middle or crowded."""
    scene, hollow = torch.zeros(shape), chance(0.3)
    size, flattening = log_uniform(6, 28), [uniform(0.25, 0.6)] * (len(shape) - 2) + [1, 1]
    count = 1 if alone else 1 + int(uniform(0.1, 0.7) * shape[-1] * shape[-2] / (3 * size**2))
    wobble, thickness = uniform(0, 0.1) * random_field(shape, size / 3), uniform(0.7, 2.5) / size
    for _ in range(min(count, 12)):
        axes = []
        for axis, (n, flat) in enumerate(zip(shape, flattening, strict=True)):
            centre = n * (uniform(0.4, 0.6) if alone or axis == 0 < len(shape) - 2 else uniform(0, 1))
            distance = (torch.arange(n) - centre) / (size * flat * uniform(0.7, 1.3))
            axes.append(distance.square().view(-1, *[1] * (len(shape) - 1 - axis)))
        depth = sum(axes[1:], axes[0]).sqrt() + wobble
        body = (depth < 1).float()
        if hollow:
            body = uniform(0, 0.4) * body + (-((depth - 1) / thickness).square().clamp(max=30)).exp()
        scene = torch.maximum(scene, uniform(0.3, 1) * body)
    grain = random_field(shape, log_uniform(1, 4.5)) * (uniform(0.05, 0.5) if chance(0.9) else 0)
    return softened(scene * grain.exp(), log_uniform(0.6, 1.8), axial=uniform(0.25, 0.5))


def shapes(shape: Shape) -> Tensor:
    """A few even discs and rectangles with hard edges, as in a test chart, on a floor that may slope."""
    y, x = torch.meshgrid(*(torch.arange(float(n)) for n in shape), indexing="ij")
    slope = uniform(-1, 1) * (y / shape[0] - 0.5) + uniform(-1, 1) * (x / shape[1] - 0.5)
    scene = log_uniform(0.01, 0.6) * (1 + slope * chance(0.5)) * chance(0.8)
    for _ in range(int(log_uniform(2, 12))):
        centre = complex(uniform(0, shape[1]), uniform(0, shape[0]))
        turned = (x + 1j * y - centre) * torch.tensor(1j * uniform(0, math.pi) * chance(0.5)).exp()
        along, across = turned.real.abs(), turned.imag.abs() / uniform(0.4, 1)
        inside = (along.maximum(across) if chance(0.5) else turned.abs()) < log_uniform(4, 35)
        scene = torch.where(inside, uniform(0.05, 1) + scene * chance(0.5), scene)
    return scene


def layers(library: Library, shape: Shape) -> Tensor:
    """Micrographs draped over uneven sheets at several depths, for the texture of real specimens."""
    z, scene = torch.arange(shape[0])[:, None, None], torch.zeros(shape)
    thickness, count = log_uniform(0.8, 5), int(uniform(2, 6))
    for index in range(count):
        image = library.scene("fluo" if chance(0.85) else "em", shape[1:])
        height = shape[0] * (index + uniform(0, 1)) / count + uniform(0, 3) * random_field(shape[1:], 6)
        scene += image * (-0.5 * ((z - height) / (thickness * (0.5 + image))).square().clamp(max=40)).exp()
    return scene * (1 + uniform(0, 0.25) ** 1.5 * random_field(shape, 0.6)).relu()


def stars(shape: Shape, fluxes: Tensor, widths: Tensor, separation: float = 3.0) -> tuple[Tensor, Tensor]:
    """Points spread over `widths` pixels, and as they must be blurred. Some are pairs, `separation` apart.

    The second is a Lanczos interpolation, whose blur is the PSF shifted to the point's true place.
    """
    places = torch.rand(len(fluxes), len(shape)) * (torch.tensor(shape) - 1)
    pairs = len(fluxes) // 4 * chance(0.8)
    directions = torch.nn.functional.normalize(torch.randn(pairs, len(shape)))
    places[:pairs] = places[len(fluxes) - pairs :] + directions * separation * (0.7 + torch.rand(pairs, 1))
    places = places.round() if chance(0.4) else places
    offsets = [torch.arange(n) - places[:, axis, None] for axis, n in enumerate(shape)]
    spread = []
    for x, n in zip(offsets, shape, strict=True):
        diffusion = (widths[:, None].square() * ((2 * math.pi * torch.fft.rfftfreq(n)).cos() - 1)).exp()
        spread.append(torch.fft.irfft(torch.fft.rfft((1 - x.abs()).relu()) * diffusion, n).relu())
    lanczos = [x.sinc() * (x / 4).sinc() * (x.abs() < 4) for x in offsets]
    equation = "n,ny,nx->yx" if len(shape) == 2 else "n,nz,ny,nx->zyx"
    return torch.einsum(equation, fluxes, *spread), torch.einsum(equation, fluxes, *lanczos)


def galaxies(shape: Shape, noise: float) -> Tensor:
    """Sérsic profiles, from barely detectable to bright, on a sky whose pixels have this noise."""
    scene = torch.zeros(shape)
    y, x = torch.meshgrid(*(torch.arange(float(n)) for n in shape), indexing="ij")
    for _ in itertools.repeat(None, int(log_uniform(1, 8))):
        centre = complex(uniform(0, shape[1]), uniform(0, shape[0]))
        turned = (x + 1j * y - centre) * torch.tensor(1j * uniform(0, math.pi)).exp()
        size, index = log_uniform(1.5, 12), uniform(0.6, 1.3) if chance(0.7) else uniform(1.3, 3)
        radius = (turned.real.square() + (turned.imag / uniform(0.3, 1)).square() + 0.15).sqrt() / size
        profile = (-(2 * index - 1 / 3) * radius ** (1 / index)).clamp(min=-30).exp()
        scene += profile * (log_uniform(5, 600) * noise / profile.norm())
    return scene
