"""The shipped deep model: it restores, it invents nothing, and it is a layer like any other."""

import copy
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data as photographs

import nbadmm_torch as nb
from benchmarks import scenes
from nbadmm_torch._layer.run import summarise
from nbadmm_torch._regularisers.unet import STRIDE
from tests.scenes import PSF, measured, psnr, scene

CAMERA = torch.tensor(photographs.camera()[40:232, 160:352]) / 255
CLOSE = {"atol": 5e-3, "rtol": 1e-3}
BLURS = pytest.mark.parametrize("psf", [None, PSF], ids=["sharp", "blurred"])
FLATS = (0.5, math.inf), (20, math.inf), (20, 2), (3000, 10)


def deep(psf, r, learn=(), **options):
    return nb.NBADMM.pretrained(psf, r, model="deep", learn=learn, **options)


@BLURS
@pytest.mark.parametrize(("r", "peak"), [(math.inf, 5), (10, 80), (math.inf, 2000)])
def test_it_beats_the_guided_model(psf, r, peak):
    counts = nb.sample_counts(nb.blur(peak * CAMERA, psf), r)
    assert psnr(deep(psf, r)(counts), peak * CAMERA) > psnr(
        nb.NBADMM.pretrained(psf, r, "guided")(counts), peak * CAMERA
    )


@BLURS
@pytest.mark.parametrize(("level", "r"), [*FLATS, (3000, math.inf)])
def test_a_flat_field_stays_flat_and_keeps_its_level(psf, level, r):
    counts, noise = nb.sample_counts(torch.full((128, 128), float(level)), r), math.sqrt(level + level**2 / r)
    image = deep(psf, r)(counts)
    assert abs(image.mean() - counts.mean()) < 0.02 * noise
    assert image.std() < 0.15 * noise
    assert (image - level).abs().max() < (2 if psf is None else 1.5) * noise


@BLURS
@pytest.mark.parametrize(("level", "r"), FLATS)
def test_a_flat_field_loses_nearly_all_its_noise(psf, level, r):
    counts = nb.sample_counts(torch.full((128, 128), float(level)), r)
    image, noise = deep(psf, r)(counts), math.sqrt(level + level**2 / r)
    assert image.std() < 0.08 * noise
    assert (image - level).abs().max() < 0.7 * noise


@BLURS
@pytest.mark.parametrize("background", [2.0, 100.0])
def test_pure_noise_gives_no_sources(psf, background):
    image = deep(psf, math.inf)(torch.poisson(torch.full((128, 128), background)), background=background)
    assert image.mean() < 0.04 * background**0.5
    # Within any 5×5 pixels, less flux than twice the noise of their sum.
    assert 25 * ndimage.uniform_filter(image.numpy(), 5).max() < 2 * (25 * background) ** 0.5


@BLURS
def test_no_counts_give_no_light(psf):
    assert deep(psf, 10)(torch.zeros(40, 40)).max() < 0.01


@BLURS
@pytest.mark.parametrize(("significance", "tolerance"), [(10, 0.1), (30, 0.05), (300, 0.02)])
def test_planted_sources_keep_their_flux(psf, significance, tolerance):
    """The significance is that of a matched filter against the sky's noise."""
    sky, points = 20.0, torch.zeros(192, 192)
    points[12::24, 12::24] = 1
    shapes = nb.blur(points, nb.gaussian_psf(9, 1.0))
    flux = significance * sky**0.5 / (nb.blur(shapes, psf).square().sum() / 64).sqrt()
    image = deep(psf, math.inf)(torch.poisson(nb.blur(flux * shapes, psf) + sky), background=sky)
    apertures = ndimage.distance_transform_edt(points == 0) <= 5
    assert image[apertures].sum().item() / 64 == pytest.approx(flux.item(), rel=tolerance)


@BLURS
def test_a_larger_tau_smooths_more(psf):
    layer, counts = deep(psf, 30), nb.sample_counts(nb.blur(80 * CAMERA, psf), 30)
    usual = layer.schedule(counts).tau[0] / layer.schedule(counts, tau=1.0).tau[0]
    images = [layer(counts, tau=usual * k) for k in (0.25, 0.5, 1, 2, 4)]
    assert torch.allclose(images[2], layer(counts))
    assert (np.diff([image.diff().abs().mean() for image in images]) < 0).all()
    assert (np.diff([(nb.blur(image, psf) - counts).square().mean() for image in images]) > 0).all()


@BLURS
@pytest.mark.parametrize("side", [1, 5])
def test_it_predicts_hidden_pixels(psf, side):
    mean = nb.blur(80 * CAMERA, psf)
    hidden = (torch.rand(192, 192) < 0.1).repeat_interleave(side, 0).repeat_interleave(side, 1)[:192, :192]
    counts = torch.poisson(mean).masked_fill(hidden, math.nan)
    ours, guided = (
        (nb.blur(layer(counts, mask=~hidden), psf) - mean)[hidden].square().mean()
        for layer in (deep(psf, math.inf), nb.NBADMM.pretrained(psf, math.inf, "guided"))
    )
    assert ours < guided


def test_it_uses_a_known_correlation():
    clean = scene(96, 96) + 400
    noise = torch.tensor(ndimage.gaussian_filter(torch.randn(96, 96).numpy(), (0.75, 0.55), mode="wrap"))
    noise /= noise.std()
    lags = torch.stack([(noise * noise.roll(1, axis)).mean() for axis in (0, 1)])
    counts, layer = clean + clean.sqrt() * noise, deep(None, math.inf)
    told, untold = (layer(counts, correlation=c, background=400) for c in (lags, None))
    assert psnr(told, clean - 400) > psnr(untold, clean - 400) + 2


@BLURS
def test_an_aligned_tile_agrees_with_the_whole(psf):
    counts = torch.poisson(nb.blur(80 * CAMERA, psf))
    layer = deep(psf, math.inf)
    tile = layer(counts[:, 5 * STRIDE :], whole_frame=summarise(layer, layer.measure(counts), 1)[1])
    difference = layer(counts)[:, 5 * STRIDE :] - tile
    assert difference[:, 48:-48].abs().max() < 0.1 * 40**0.5


@pytest.mark.parametrize("blurred", [False, True])
def test_a_volume_has_no_stripes(blurred):
    """A scene that is the same in every slice, restored jointly and slice by slice."""
    psf = nb.gaussian_psf((5, 7, 7), 1.2) if blurred else None
    clean = scene(peak=20).expand(12, -1, -1)
    counts = torch.poisson(nb.blur(clean, psf, ndim=3))
    joint, apart = deep(psf, math.inf, ndim=3)(counts), deep(PSF if blurred else None, math.inf)(counts)
    assert joint.diff(dim=0).std() < 0.5 * apart.diff(dim=0).std()
    assert psnr(joint, clean) > psnr(apart, clean)


def test_a_small_stack_of_nuclei_beats_the_guided_model():
    psf = scenes.widefield_psf((9, 13, 13))
    truth, _, counts, background, spacing, r = scenes.volume("nuclei", 3, 30, psf=psf, frame=(16, 48, 48))
    layers = deep(psf, r, spacing=spacing), nb.NBADMM.pretrained(psf, r, "guided", spacing=spacing)
    ours, guided = (psnr(layer(counts.astype("float32"), background=background), truth) for layer in layers)
    assert ours > guided


def test_a_periodic_layer_has_no_special_place():
    layer, counts = deep(PSF, 10, boundary="periodic"), measured()
    shifted = layer(counts.roll((16, 24), (0, 1))).roll((-16, -24), (0, 1))
    assert (shifted - layer(counts)).abs().max() < 0.05 * counts.std()


@pytest.mark.parametrize("boundary", ["open", "periodic"])
@pytest.mark.parametrize("shape", [(1, 1), (3, 17), (2, 1, 13, 9)])
def test_any_shape_and_a_map_of_tau(shape, boundary):
    counts = torch.poisson(torch.full(shape, 9.0)).double()
    image = deep(PSF, 10, boundary=boundary)(counts, tau=torch.rand(shape[-2:]).round() + (shape == (1, 1)))
    assert (image.shape, image.dtype) == (counts.shape, torch.float64)
    assert image.isfinite().all()


def test_images_of_a_batch_are_independent():
    layer, counts = deep(PSF, 10), torch.stack([measured(), 30 * measured(seed=1)])
    torch.testing.assert_close(layer(counts)[0], layer(counts[0]), **CLOSE)


def test_every_way_to_run_gives_the_same_gradients():
    def gradients(**options):
        layer = deep(PSF, 10, learn=("tau", "alpha", "beta", "network"), **options)
        counts = measured(height=16, width=20).double().requires_grad_()
        return torch.autograd.grad(layer(counts).square().mean(), [counts, *layer.parameters()])

    expected = gradients(backend="torch")
    assert all(gradient.any() for gradient in expected)
    torch.testing.assert_close(gradients(backend="torch", checkpoint=True), expected)
    torch.testing.assert_close(gradients(backend="fused"), expected, **CLOSE)


def test_it_compiles_and_exports():
    torch.compiler.reset()
    layer, counts = deep(PSF, 10), measured(height=12, width=14)
    for traced in (
        torch.compile(layer, fullgraph=True, backend="eager"),
        torch.export.export(layer, (counts,)).module(),
    ):
        torch.testing.assert_close(traced(counts), layer(counts), **CLOSE)


def test_nothing_assumes_the_cpu():
    counts = torch.empty(2, 12, 14, device="meta")
    assert deep(PSF.to("meta"), 10)(counts, mask=counts > 0, tau=counts).is_meta


def test_fit_tunes_it_and_the_result_is_stored_whole(tmp_path):
    layer, counts = deep(PSF, 10, learn="tau"), measured()
    before = layer(counts)
    nb.fit(layer, [(counts, scene())], steps=8, batch_size=1, path=tmp_path / "model")
    assert psnr(layer(counts), scene()) > psnr(before, scene())
    for other in (nb.NBADMM.load(tmp_path / "model"), copy.deepcopy(layer)):
        assert torch.equal(other(counts), layer(counts))


def test_its_weights_are_small():
    assert (Path(nb.__file__).parent / "_layer" / "weights" / "deep.safetensors").stat().st_size < 4e6


def test_bad_choices_are_named():
    with pytest.raises(ValueError, match=r"model .*guided.*deep"):
        nb.NBADMM.pretrained(PSF, 10, model="large")
    with pytest.raises(ValueError, match="its own denoisers"):
        deep(PSF, 10, prior=torch.nn.Identity())
