"""Scenes to train on, with a maximum of about 1: views of clean images, and generated ones."""

import math
from collections import defaultdict
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from nbadmm_torch._files import grey_planes, images_in, read_image
from pretraining.chance import chance, log_uniform, uniform

Shape = tuple[int, ...]
_KINDS = ("photo", "fluo", "em", "brightfield", "astro")


class Library:
    """The images in `folder`/train, by the kind that starts their names, and volumes in `folder`/stacks."""

    def __init__(self, folder: Path) -> None:
        self.images: dict[str, list[Tensor]] = defaultdict(list)
        for path in images_in(folder / "train"):
            self.images[path.name.split("_")[0]].append(_read(path)[0])
        self.images["stack"] = [_read(path) for path in images_in(folder / "stacks")]
        if missing := [kind for kind in _KINDS if not self.images[kind]]:
            raise ValueError(f"{folder / 'train'} has no image whose name starts with {missing[0]}_")

    def scene(self, kind: str, shape: Shape) -> Tensor:
        generated = {"filaments": filaments, "spots": spots, "blobs": blobs, "flat": flat}
        if kind in generated:
            scene = generated[kind](shape)
            if kind in ("filaments", "spots") and chance(0.6):  # In a cell, or a nebula.
                host = blobs(shape) if len(shape) == 3 or chance(0.4) else self.scene("fluo", shape)
                scene = unit(scene) * (host + 0.1 if chance(0.4) else 1) + host * log_uniform(0.02, 0.6)
        elif kind == "leaves":
            scene = dead_leaves(shape) * (1 + uniform(0, 1) ** 2 * self.scene("photo", shape))
        else:
            scene = self._view(kind, shape)
        return unit(textured(scene) if kind != "flat" and len(shape) == 2 and chance(0.22) else scene)

    def _view(self, kind: str, shape: Shape) -> Tensor:
        """Resized, turned and cropped. Shrinking and softening also remove what noise the image has."""
        image = self.images[kind][int(torch.randint(len(self.images[kind]), ()))]
        image = image.mT if chance(0.1 if kind == "photo" else 0.5) else image
        zoom = min(log_uniform(0.38, 1.1), 1) if kind == "photo" else log_uniform(0.45, 1.5)
        for axis, size in zip((-2, -1), shape[-2:], strict=True):
            image = _window(image, axis, math.ceil(size / zoom))
        image = _window(image, 0, shape[0]) if len(shape) == 3 else image[None]
        image = functional.interpolate(image[None], shape[-2:], mode="bicubic", antialias=True).reshape(shape)
        image = image.flip([axis for axis in range(image.ndim) if chance(0.5)]).relu()
        if kind == "stack" or chance(0.04 if kind == "photo" else 0.4):
            image = softened(image, uniform(0.6, 1.5))
        if kind != "photo" and chance(0.5):
            image = (image - image.min() * uniform(0.7, 1)) ** (uniform(1, 2.2) if kind != "fluo" else 1)
        return image


def spots(shape: Shape) -> Tensor:
    """Stars or vesicles, over a range of brightness of up to a thousand."""
    count = 3 + int(math.prod(shape) * log_uniform(2e-4, 1.5e-2) / (1 if len(shape) == 2 else 6))
    brightness = log_uniform(2, 1000) ** -(torch.rand(count) ** 0.6)
    scene = splatted(torch.rand(count, len(shape)) * torch.tensor(shape), brightness, shape)
    return softened(scene, log_uniform(0.45, 2.5))


def filaments(shape: Shape) -> Tensor:
    """The traces of smooth random walks."""
    count, rank = int(log_uniform(8, 200)), len(shape)
    turns = torch.randn(count, 400, rank).cumsum(1) * log_uniform(0.01, 0.15)
    heading = torch.randn(count, 1, rank) + torch.randn(rank) * uniform(0, 2) + turns
    path = 0.5 * functional.normalize(heading * torch.tensor([0.15, 1, 1][-rank:]), dim=-1).cumsum(1)
    path = path - path[:, 200:201] + torch.rand(count, 1, rank) * torch.tensor(shape)
    brightness = (0.15 + torch.rand(count, 1)) * (uniform(0, 0.5) * torch.randn(count, 400)).exp()
    return softened(splatted(path.flatten(0, 1), brightness.flatten(), shape), log_uniform(0.6, 2.5))


def blobs(shape: Shape) -> Tensor:
    """Textured nuclei, or their membranes."""
    depth = (random_field(shape, log_uniform(4, 14)) - uniform(0, 1)) * log_uniform(4, 30)
    body = depth.sigmoid() if chance(0.7) else (-depth.square() / 4).exp() + 0.2 * depth.sigmoid()
    return unit(body * (uniform(0, 0.4) * random_field(shape, log_uniform(1, 4))).exp())


def flat(shape: Shape) -> Tensor:
    """Darkness, even light, or a gentle shading."""
    if chance(0.7):
        return torch.full(shape, float(chance(0.65)))
    return (uniform(0, 0.3) * random_field(shape, 25)).exp()


def textured(scene: Tensor) -> Tensor:
    """With a fine grain, in patches or throughout. Clean images have had much of theirs smoothed away."""
    grain = random_field(scene.shape, log_uniform(0.4, 1.2)) + uniform(0, 1) * random_field(
        scene.shape, uniform(1, 3)
    )
    where = (4 * random_field(scene.shape, 15)).sigmoid() if chance(0.6) else 1
    return scene * (log_uniform(0.03, 0.3) * where * grain).exp()


def dead_leaves(shape: Shape) -> Tensor:
    """Shaded ellipses and rectangles of many sizes that cover one another, some of them striped."""
    scene, (rows, columns) = np.full(shape, 0.3, np.float32), np.indices(shape, np.float32)
    radii = (3 * (0.008 + torch.rand(int(log_uniform(50, 250)))) ** -0.8).sort(descending=True).values
    for radius, draw in zip(radii.tolist(), torch.rand(len(radii), 8).tolist(), strict=True):
        y, x, angle, aspect, shade, slope, form, stripes = draw
        y, x, cos, sin = y * shape[0], x * shape[1], math.cos(7 * angle), math.sin(7 * angle)
        box = tuple(slice(max(int(c - 1.5 * radius), 0), int(c + 1.5 * radius) + 2) for c in (y, x))
        dy, dx, ratio = rows[box] - y, columns[box] - x, 0.05 + 0.95 * aspect
        along, across = cos * dx + sin * dy, cos * dy - sin * dx
        if form < 0.5:
            inside = ratio * (radius - np.hypot(along, across / ratio))
        else:
            inside = np.minimum(radius - abs(along), ratio * radius - abs(across))
        colour = shade * (1 + (slope - 0.5) * 0.6 * along / radius)
        if stripes < 0.12:
            colour = colour * (1 + 0.4 * slope * np.sin((0.3 + 12 * stripes) * across))
        scene[box] += (inside + 0.5).clip(0, 1) * (colour - scene[box])
    return softened(torch.from_numpy(scene).relu(), log_uniform(0.3, 1))


def softened(image: Tensor, width: float, ndim: int = 3, axial: float = 0.5) -> Tensor:
    """Under a Gaussian along the last `ndim` axes at most. Across slices it is `axial` times as wide."""
    for axis, size in list(enumerate(image.shape))[-ndim:]:
        offsets = torch.arange(size) - torch.arange(size)[:, None]
        exponent = -0.5 * (offsets / (width * axial if image.ndim - axis == 3 else width)).square()
        weights = exponent.masked_fill(exponent < -12, -math.inf).softmax(0)
        image = (image.movedim(axis, -1) @ weights).movedim(-1, axis)
    return image


def random_field(shape: Shape, width: float, axial: float = 0.5) -> Tensor:
    field = softened(torch.randn(shape), width, axial=axial)
    return (field - field.mean()) / field.std()


def splatted(points: Tensor, brightness: Tensor, shape: Shape) -> Tensor:
    """Each point shared linearly between the pixels around it."""
    scene, base = torch.zeros(shape), points.floor()
    for corner in torch.cartesian_prod(*[torch.tensor([0, 1])] * len(shape)):
        index = base + corner
        share = brightness * (1 - (points - index).abs()).prod(1)
        inside = ((index >= 0) & (index < torch.tensor(shape))).all(1)
        scene.index_put_(tuple(index[inside].long().T), share[inside], accumulate=True)
    return scene


def _window(image: Tensor, axis: int, size: int) -> Tensor:
    """A random stretch of an axis, mirrored if the image is too short."""
    while image.shape[axis] < size:
        image = torch.cat([image, image.flip(axis)], axis)
    return image.narrow(axis, int(torch.randint(image.shape[axis] - size + 1, ())), size)


def unit(scene: Tensor) -> Tensor:
    return scene / scene.max().clamp(min=1e-12)


def _read(path: Path) -> Tensor:
    return unit(torch.from_numpy(grey_planes(read_image(path))).relu())
