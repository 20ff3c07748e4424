import warnings

import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from scipy import ndimage

import nbadmm_torch as nb
from nbadmm_torch._restoration import frame
from nbadmm_torch._restoration.solving import tiles
from tests.scenes import PSF, measured, psnr, scene

SIZE = {"height": 200, "width": 230}
OPTIONS = {"regulariser": "learned", "background": np.full((200, 230), 0.1)}


@pytest.fixture(scope="module")
def counts():
    return measured(**SIZE).numpy()


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["open", "periodic"])
@pytest.mark.parametrize("regulariser", ["auto", "local"])
def test_seams_are_invisible(counts, boundary, regulariser):
    whole, tiled = (
        nb.restore(counts, PSF, boundary=boundary, regulariser=regulariser, tile=t) for t in (None, 80)
    )
    assert tiled.tau == whole.tau
    assert psnr(tiled.image, scene(**SIZE)) == pytest.approx(psnr(whole.image, scene(**SIZE)), abs=0.05)
    assert np.std(tiled.image - whole.image) < 0.1 * np.std(whole.image - scene(**SIZE).numpy())


@pytest.mark.slow
def test_bright_stars_keep_their_peaks_and_fluxes_in_tiles():
    random = np.random.default_rng(5)
    stars = np.full((224, 224), 50.0)
    places = np.mgrid[16:224:32, 16:224:32].reshape(2, -1) + random.integers(-8, 9, (2, 49))
    stars[*places] += random.permutation(np.geomspace(100, 7e5, 49))
    psf = nb.gaussian_psf(15, 1.5)
    counts = random.poisson(nb.blur(stars, psf).numpy())
    whole, tiled = (nb.restore(counts, psf, tile=tile).image for tile in (None, 112))
    bright = stars > 5e4
    np.testing.assert_allclose(tiled[bright], whole[bright], rtol=0.1)
    apertures = [ndimage.uniform_filter(image, 9)[bright] for image in (tiled, whole)]
    np.testing.assert_allclose(*apertures, rtol=0.01)


def test_tiles_shrink_with_the_free_memory_of_the_device(monkeypatch):
    counts = measured(height=320, width=320).numpy()
    layer = nb.NBADMM(PSF, 10, iterations=2)
    sizes = []
    layer.register_forward_pre_hook(lambda _, inputs: sizes.append(inputs[0].numel()))

    def largest_call(free_bytes):
        sizes.clear()
        monkeypatch.setattr(tiles, "measure_free_memory", lambda _: free_bytes)
        with warnings.catch_warnings(action="ignore"):
            found = nb.restore(counts, regulariser=layer, device="cpu", gain=1, offset=0, r=10)
        assert isinstance(found.image, np.ndarray)
        return max(sizes)

    assert counts.size == largest_call(10**10) > largest_call(10**8) > largest_call(4 * 10**7)
    with pytest.raises(ValueError, match="smallest tile needs"):
        largest_call(10**6)


def test_a_numpy_image_is_restored_on_any_device(device):
    counts = measured().numpy()
    found = nb.restore(counts, PSF, device=device)
    np.testing.assert_allclose(found.image, nb.restore(counts, PSF).image, atol=0.5)


def test_parameters_of_a_large_image_come_from_windows(monkeypatch):
    monkeypatch.setattr(frame, "SAMPLE_PIXELS", 1000)
    monkeypatch.setitem(frame._SAMPLE_RUNS, 2, ((64, 3), (64, 4)))
    found = nb.restore(measured(height=300, width=600), PSF, regulariser="learned")
    assert found.r == pytest.approx(10, rel=0.1)
    assert psnr(found.image, scene(300, 600)) > 30


@pytest.mark.slow
def test_memory_maps_and_dask_arrays_on_a_cluster(counts, tmp_path):
    np.save(tmp_path / "counts.npy", counts)
    mapped = np.load(tmp_path / "counts.npy", mmap_mode="r")
    expected = nb.restore(mapped, PSF, tile=128, **OPTIONS)
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster):
        lazy = nb.restore(da.from_array(counts, chunks=70), PSF, tile=128, **OPTIONS)
        assert isinstance(lazy.image, da.Array)
        np.testing.assert_allclose(lazy.fitted.compute(), expected.fitted, atol=0.01)
        np.testing.assert_allclose(
            nb.restore(mapped, PSF, tile=128, **OPTIONS).image, expected.image, atol=0.01
        )
