"""What `fit` minimises: the default loss, a loss of one's own, and training without clean images."""

import math
import warnings

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data as pictures
from torch.nn.functional import avg_pool2d, l1_loss

import nbadmm_torch as nb
from benchmarks import scenes
from benchmarks.photometry import photometry
from nbadmm_torch._training.losses import Photons, photometric_loss
from tests.scenes import PSF, measured, scene

PAIRS = [(measured(seed=seed)[None], scene()[None]) for seed in range(4)]


def small(**options):
    return nb.NBADMM(PSF, 10, iterations=3, **options)


def test_a_loss_of_ones_own_gives_the_steps_of_a_plain_loop():
    counts, clean = (image[None] for image in PAIRS[0])
    layer, plain = small(), small()
    history = nb.fit(layer, PAIRS[:1], steps=1, batch_size=1, lr=0.1, loss=l1_loss, validation=PAIRS[:1])
    loss = l1_loss(plain(counts), clean)
    loss.backward()
    torch.optim.Adam(plain.parameters(), 0.1).step()
    assert history.loss == pytest.approx([loss.item()])
    assert history.validation[1] == pytest.approx(l1_loss(plain(counts), clean).item(), rel=1e-4)
    torch.testing.assert_close(layer.log_tau, plain.log_tau, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("loss", "error", "message"),
    [
        ("mse", TypeError, "loss must be a function"),
        (lambda image, clean: 1.0, TypeError, "loss must return a tensor"),
        (lambda image, clean: image - clean, ValueError, "loss must return one number"),
        (lambda image, clean: clean.sum(), ValueError, "loss must be differentiable"),
        (lambda image, clean: image.sum() * math.nan, FloatingPointError, "step 1"),
    ],
)
def test_a_bad_loss_is_named(loss, error, message):
    with pytest.raises(error, match=message):
        nb.fit(small(), PAIRS, steps=1, loss=loss)


def test_a_loss_of_ones_own_needs_clean_images():
    with pytest.raises(ValueError, match="no clean image"):
        nb.fit(small(), [measured()], steps=1, loss=l1_loss)


@pytest.mark.parametrize(("first", "second"), [(l1_loss, None), (None, l1_loss)])
def test_a_run_does_not_resume_with_another_loss(tmp_path, first, second):
    options = {"batch_size": 1, "path": tmp_path / "run", "resume": True}
    nb.fit(small(), PAIRS, steps=1, loss=first, **options)
    with pytest.raises(ValueError, match=r"cannot resume .* loss"):
        nb.fit(small(), PAIRS, steps=2, loss=second, **options)
    assert len(nb.fit(small(), PAIRS, steps=2, loss=first, **options).loss) == 2


def test_the_photometric_loss_prefers_a_blurred_source_to_a_lost_one():
    clean = torch.zeros(1, 64, 64)
    clean[0, 16, 16], clean[0, 44, 44] = 1e5, 300
    lost, blurred = clean.clone(), clean.clone()
    lost[0, 44, 44] = 0
    blurred[0, 43:46, 43:46] = 300 / 9
    losses = [photometric_loss(image, clean, (3, 3), Photons(background=100)) for image in (lost, blurred)]
    assert losses[0] > losses[1] == 0


@pytest.mark.parametrize("shape", [(300, 300), (60, 80, 80)])
def test_the_photometric_loss_is_in_units_of_the_noise(shape):
    """With twice the counts' own noise, the error of an aperture's flux has a deviation of 2."""
    clean = torch.full((1, *shape), 8.0)
    counts = nb.sample_counts(5 * clean + 20, r=30) + 6 * torch.randn_like(clean)
    image = clean + 2 * ((counts - 20) / 5 - clean)
    loss = photometric_loss(image, clean, (1.0,) * len(shape), Photons(5, 20, 30, 36))
    errors = ndimage.gaussian_filter((image - clean)[0].numpy(), 1.0)
    deviations = 2 * np.abs(errors) / errors[(slice(3, -3),) * len(shape)].std()
    assert loss.item() == pytest.approx(np.log1p((deviations - 3).clip(0) ** 2).mean(), rel=0.1)


def test_the_default_loss_does_not_depend_on_the_unit_of_exposure():
    def loss(exposure):
        sample = {"counts": measured(), "clean": scene() / exposure, "exposure": exposure}
        return nb.fit(small(), [sample], steps=1, batch_size=1).loss[0] + 2 * math.log(exposure)

    assert loss(20.0) == pytest.approx(loss(1.0), abs=1e-3)


@pytest.mark.slow
def test_the_default_loss_keeps_faint_stars_and_galaxies():
    """Trained on PSNR and the total flux, this layer loses about half of the faintest stars' flux."""
    skies = [scenes.sky(seed) for seed in range(40, 48)]
    quarters = [np.s_[y : y + 96, x : x + 96] for y in (0, 96) for x in (0, 96)]
    data = [
        {"counts": sky.counts[at].astype("f"), "clean": sky.truth[at].astype("f"), "background": 100.0}
        for sky in skies
        for at in quarters
    ]
    layer = nb.NBADMM(skies[0].psf, math.inf, iterations=30)
    nb.fit(layer, data, steps=200, batch_size=4)
    errors = []
    for seed in range(3, 9):
        sky = scenes.sky(seed)
        image = layer(sky.counts.astype("f"), background=100).detach().numpy()
        errors.append(photometry(image, sky.truth, seed)[:5])
    faintest, *others = np.abs(np.mean(errors, 0))
    assert faintest < 0.2  # The loss forgives three times the noise, which is about 160 photons here.
    assert max(others) < 0.05


def guided(psf, r):
    return nb.NBADMM.pretrained(psf, r, "guided", learn=("tau", "alpha", "beta", "network"))


def crops(names, degrade, count):
    images = [torch.tensor(getattr(pictures, name)()).float() for name in names]
    images = [avg_pool2d((image.mean(-1) if image.ndim == 3 else image)[None], 2) for image in images]
    return torch.utils.data.default_collate([degrade(images[k % len(images)]) for k in range(count)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "width", "peak"), [(nb.NBADMM, 3, 1000), (guided, 2, 3)], ids=["edges", "noise"]
)
def test_self_supervised_training_on_a_few_crops_does_no_harm(build, width, peak):
    """Under a wide blur, a mirrored edge misleads it. In the dark, a network can learn the noise by heart."""
    psf = nb.gaussian_psf(6 * width + 1, width)
    degrade = nb.Degrade(psf, math.inf, peak=peak, crop=48)
    train = crops(("astronaut", "coffee", "chelsea", "rocket"), degrade, 16)
    test = crops(("camera", "astronaut", "coffee", "coins"), degrade, 48)
    layer = build(psf, math.inf)

    def psnr():
        return -10 * (layer(test["counts"]) - test["clean"]).square().mean((1, 2, 3)).log10().mean().item()

    before = psnr()
    nb.fit(layer, list(train["counts"]), steps=250)
    assert psnr() > before - 0.05


def test_a_self_supervised_run_resumes_with_its_own_start(tmp_path):
    def stop(history):
        if len(history.loss) == 3:
            raise KeyboardInterrupt

    data, options = [counts for counts, _ in PAIRS], {"steps": 6, "every": 3, "batch_size": 2}
    whole, path = small(), tmp_path / "run"
    expected = nb.fit(whole, data, **options)
    with pytest.raises(KeyboardInterrupt):
        nb.fit(small(), data, path=path, progress=stop, **options)
    resumed = nb.NBADMM.load(path)
    assert nb.fit(resumed, data, path=path, resume=True, **options) == expected
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), atol=0, rtol=0)


def test_the_holdout_loss_counts_light_from_beyond_the_frame():
    """A bright wall stands just outside."""
    psf, wide = nb.gaussian_psf(13, 2.0), torch.full((8, 44, 44), 200.0)
    wide[..., :5] = 3000
    mean = nb.blur(wide, psf)[:, 6:-6, 6:-6]
    counts = torch.poisson(mean)
    layer = nb.NBADMM(psf, math.inf, iterations=200, sigma=1, learn=())
    own, mirrored = (
        nb.holdout_loss(model, counts, generator=torch.Generator().manual_seed(0))
        for model in (layer, Around(layer))
    )
    assert own < mirrored / 2


class Around(torch.nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, counts, **arguments):
        return self.layer(counts, **arguments)


def test_a_forward_hook_still_gets_the_scene():
    layer, shapes = small(), set()
    layer.register_forward_hook(lambda module, inputs, output: shapes.add(tuple(output.shape)))
    nb.fit(layer, [measured()], steps=1, batch_size=2)
    assert shapes == {(2, 48, 56)}


def test_the_holdout_loss_has_no_full_output():
    with pytest.raises(ValueError, match="full_output"):
        nb.holdout_loss(small(), measured(), full_output=True)


def test_training_a_model_outside_its_range_does_not_warn():
    layer, counts = nb.NBADMM.pretrained(PSF, 10, "guided", keep_flux=False), measured()
    torch.nn.init.constant_(layer.log_beta[:, 0], -8)  # The data have almost no say,
    start = {"init": 3 * scene()}  # so the flux stays far too high.
    with pytest.warns(UserWarning, match="flux"):
        layer(counts, **start)
    with warnings.catch_warnings(action="error"):
        nb.fit(layer, [{"counts": counts, "clean": scene(), **start}], steps=1, batch_size=1)
