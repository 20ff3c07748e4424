"""Arguments on their way to a device. The meta device stands in for an accelerator."""

import numpy as np
import pytest
import torch

import nbadmm_torch as nb
from nbadmm_torch import _checks as checks
from nbadmm_torch._measurement.binning import interpolate_blocks
from nbadmm_torch._ops.bins import block_means
from nbadmm_torch._training.batches import batch_of, seeded

ARRAY = np.full((3, 4), 2.0)
FUNCTIONS = {
    "nb_prox": lambda tensor: nb.nb_prox(ARRAY, tensor, ARRAY, 1.0),
    "nb_nll": lambda tensor: nb.nb_nll(tensor, ARRAY, 5.0),
    "sample_counts": lambda tensor: nb.sample_counts(tensor, ARRAY),
    "aitv_prox": lambda tensor: nb.aitv_prox(tensor, 0.5, ARRAY[:, :1]),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_an_array_follows_the_tensor(device, name):
    for each in ("meta", device):
        assert FUNCTIONS[name](torch.ones(3, 4, device=each)).device.type == each


def test_an_array_follows_even_a_tensor_without_axes():
    assert nb.nb_nll(ARRAY, ARRAY, torch.ones((), device="meta")).is_meta


def test_an_array_is_narrowed_on_a_device_without_float64(monkeypatch):
    assert nb.nb_prox(torch.ones(3, 4), ARRAY, 5, 1).dtype == torch.float64
    assert checks.widest_float(torch.device("mps")) == torch.float32
    monkeypatch.setattr(checks, "widest_float", lambda _: torch.float32)
    assert nb.nb_prox(torch.ones(3, 4), ARRAY, 5, 1).dtype == torch.float32


@pytest.mark.parametrize("weights", [[0.25, 0.75], np.ones((2, 5)), [0.5, torch.ones(5, device="meta")]])
def test_a_varying_psf_follows_its_tensors(weights):
    psf = nb.VaryingPSF([np.eye(3), torch.ones(3, 3, device="meta")], weights)
    assert {(x.device.type, x.dtype) for x in (psf.psfs, psf.weights)} == {("meta", torch.float32)}


def test_nothing_holds_numbers_or_arrays_in_float64():
    pytest.importorskip("deepinv")
    from nbadmm_torch.deepinv import NegativeBinomialFidelity, NegativeBinomialNoise

    layer = nb.NBADMM(nb.VaryingPSF(np.ones((2, 3, 3)), [0.5, 0.5]), 10)
    for module in (layer, NegativeBinomialNoise(10.0, np.full(2, 0.1)), NegativeBinomialFidelity(10.0, 0.1)):
        assert torch.float64 not in {buffer.dtype for buffer in module.buffers()}


def test_samples_are_narrowed_on_a_device_without_float64(monkeypatch):
    monkeypatch.setattr(checks, "widest_float", lambda _: torch.float32)
    batch = batch_of(nb.NBADMM(None, 10), [{"counts": ARRAY, "clean": ARRAY, "r": 5.0}], [0], seed=0)
    assert {x.dtype for x in (batch.counts, batch.clean, batch.arguments["r"])} == {torch.float32}


def test_fit_runs_on_a_torch_without_distributed(monkeypatch):
    monkeypatch.setattr(torch.distributed, "is_available", lambda: False)
    monkeypatch.delattr(torch.distributed, "is_initialized")
    layer = nb.NBADMM(None, 10, iterations=1, backend="torch")
    assert len(nb.fit(layer, [(ARRAY, ARRAY)], steps=1, batch_size=1).loss) == 1


def test_a_step_seeds_the_devices_generator_and_restores_it(device):
    def draw_within_and_after(outer_seed):
        torch.manual_seed(outer_seed)
        with seeded(1, 2, device=torch.device(device)):
            within = torch.rand(4, device=device)
        return within, torch.rand(4, device=device)

    within, after = draw_within_and_after(7)
    assert torch.equal(within, draw_within_and_after(8)[0])
    torch.manual_seed(7)
    assert torch.equal(after, torch.rand(4, device=device))


@pytest.mark.parametrize("side", [2, 3])
def test_blocks_are_interpolated_as_by_torchs_bicubic_mode(side):
    scene = torch.rand(2, 1, 5, 7, dtype=torch.float64)
    padded = torch.nn.functional.pad(scene, (2, 2, 2, 2), mode="circular")
    expected = torch.nn.functional.interpolate(padded, scale_factor=side, mode="bicubic").relu() / side**2
    inner = slice(2 * side, -2 * side)
    torch.testing.assert_close(interpolate_blocks(scene, side), expected[..., inner, inner])


def test_the_means_of_cubes_are_deterministic(device):
    volumes = torch.rand(2, 6, 9, 12, device=device, requires_grad=True)
    torch.use_deterministic_algorithms(True)
    try:
        means = block_means(volumes, 3)
        means.sum().backward()
    finally:
        torch.use_deterministic_algorithms(False)
    expected = volumes.numpy(force=True).reshape(2, 2, 3, 3, 3, 4, 3).mean((2, 4, 6))
    np.testing.assert_allclose(means.numpy(force=True), expected, rtol=1e-5)


@pytest.fixture
def remote(monkeypatch):
    """Checks treat the CPU as an accelerator."""
    monkeypatch.setattr(checks, "_is_on_host", lambda _: False)


def test_checks_wait_for_the_end_of_the_block_and_the_first_failure_is_raised(remote):
    reached = []
    with (
        pytest.raises(ValueError, match="second must be finite and positive, found -2"),
        checks.reading_once(),
    ):
        checks.check_finite(torch.ones(3, dtype=torch.float64), "first")
        with checks.reading_once():
            checks.check_positive(torch.tensor([1.0, -2.0]), "second")
        checks.check_finite(torch.tensor(torch.nan), "third")
        reached.append(True)
    assert reached


def test_a_failed_check_explains_a_later_error(remote):
    with pytest.raises(ValueError, match="counts must be finite"), checks.reading_once():
        checks.check_finite(torch.tensor(torch.nan), "counts")
        raise OverflowError
    with pytest.raises(OverflowError), checks.reading_once():
        checks.check_finite(torch.ones(2), "counts")
        raise OverflowError


def test_values_on_the_cpu_are_checked_at_once():
    with checks.reading_once(), pytest.raises(ValueError, match="counts"):
        checks.check_nonnegative(-torch.ones(2), "counts")
