"""Small test images."""

import torch

import nbadmm_torch as nb

PSF = nb.gaussian_psf(7, 1.2)


def scene(height=48, width=56, peak=80.0):
    y, x = torch.meshgrid(torch.linspace(0, 1, height), torch.linspace(0, 1, width), indexing="ij")
    image = 0.1 + 0.2 * x + 0.7 * ((x - 0.35) ** 2 + (y - 0.4) ** 2 < 0.05) + 0.4 * ((x > 0.65) & (y > 0.55))
    return image / image.max() * peak


def measured(r=10, psf=PSF, seed=0, **size):
    return nb.sample_counts(nb.blur(scene(**size), psf), r, generator=torch.Generator().manual_seed(seed))


def psnr(image, clean):
    image, clean = torch.as_tensor(image).detach(), torch.as_tensor(clean)
    return 10 * torch.log10(clean.max() ** 2 / (image - clean).square().mean()).item()
