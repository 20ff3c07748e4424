"""The kernels' threads, and what the library leaves alone in the process that hosts it."""

import multiprocessing
import platform
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import nbadmm_torch as nb
from nbadmm_torch._fused import jit
from nbadmm_torch._fused.threads import run_shares
from tests.scenes import PSF, measured

needs_fork = pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork here")


@pytest.fixture
def two_threads(monkeypatch):
    """Even small images are shared between two threads."""
    monkeypatch.setattr(jit, "_SMALLEST_SHARE", 1)
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def output_of(program):
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def meet_on_two_threads():
    """Return only if two shares run at the same time."""
    barrier = threading.Barrier(2, timeout=60)
    run_shares(lambda _: barrier.wait(), 2)


def test_threads_change_nothing(two_threads):
    layer = nb.NBADMM(PSF, 10)
    counts = measured().expand(3, -1, -1)

    def run():
        image = layer(counts)
        return image, torch.autograd.grad(image.square().mean(), list(layer.parameters()))

    threaded = run()
    assert torch.get_num_threads() == 2
    with ThreadPoolExecutor(3) as pool:
        concurrent = [job.result() for job in [pool.submit(run) for _ in range(3)]]
    torch.set_num_threads(1)
    for other in (*concurrent, run()):
        torch.testing.assert_close(other, threaded, atol=1e-2, rtol=1e-3)


@torch.no_grad()
def test_the_general_model_and_several_blurs_run_on_threads(two_threads):
    layer = nb.NBADMM.pretrained(torch.stack([PSF, PSF]), 10, "general", views=True, iterations=7)
    counts = torch.stack([measured(seed=seed) for seed in (0, 1)])
    threaded = layer(counts)
    torch.set_num_threads(1)
    torch.testing.assert_close(layer(counts), threaded, atol=1e-2, rtol=1e-3)


@pytest.mark.parametrize("failing", [0, 1])
def test_an_exception_reaches_the_caller_and_the_threads_stay_on(two_threads, failing):
    with pytest.raises(ZeroDivisionError):
        run_shares(lambda index: 1 / (index - failing), 2)
    meet_on_two_threads()


def test_every_share_runs_once_even_if_there_are_more_than_threads(two_threads):
    done = []
    run_shares(done.append, 50)
    assert sorted(done) == list(range(50))


@needs_fork
def test_a_forked_child_has_threads_of_its_own(two_threads):
    meet_on_two_threads()
    child = multiprocessing.get_context("fork").Process(target=meet_on_two_threads)
    child.start()
    child.join()
    assert child.exitcode == 0


@needs_fork
@torch.no_grad()
def test_a_forked_loader_runs_the_layer_after_the_parent_did(two_threads):
    layer = nb.NBADMM(PSF, 10, learn=())
    expected = layer(measured())
    options = {"num_workers": 1, "multiprocessing_context": "fork", "timeout": 120}
    loader = torch.utils.data.DataLoader([measured()], batch_size=None, collate_fn=layer, **options)
    torch.testing.assert_close(next(iter(loader)), expected, atol=1e-2, rtol=1e-3)


USERS_OWN_NUMBA = """
import threading, numba, numpy as np, torch, nbadmm_torch as nb
torch.set_num_threads(2)
nb.NBADMM(nb.gaussian_psf(9, 1.5), 10, learn=())(torch.rand(300, 300))
print(threading.active_count())

@numba.njit(parallel=True)
def augment(values):
    for index in numba.prange(len(values)):
        values[index] += 1
    return values.sum()

options = dict(num_workers=1, multiprocessing_context="fork", timeout=60)
print(*torch.utils.data.DataLoader([np.zeros(99)], None, collate_fn=augment, **options))
print(torch.get_num_threads(), int(torch.ones(10**6).sum()))
try:
    print(numba.threading_layer())
except ValueError:
    print("unstarted")
"""


@needs_fork
@pytest.mark.slow
def test_numbas_pool_is_left_to_the_users_forked_workers():
    assert output_of(USERS_OWN_NUMBA) == ["2", "99.0", "2", "1000000", "unstarted"]


AFTER_THE_MAIN_THREAD = """
import threading
from nbadmm_torch._fused.threads import run_shares

def late():
    threading.main_thread().join()
    run_shares(print, 2)

threading.Thread(target=late).start()
"""


@pytest.mark.slow
def test_a_thread_that_outlives_the_main_one_still_gets_its_work_done():
    assert output_of(AFTER_THE_MAIN_THREAD) == ["0", "1"]


# glibc maps a large block on its own unless its threshold was raised. The fifth field counts mapped bytes.
MAPPED_BLOCK = """
import ctypes, torch, nbadmm_torch as nb
nb.NBADMM(nb.gaussian_psf(3, 1), 10, learn=())(torch.rand(16, 16))

class Statistics(ctypes.Structure):
    _fields_ = [("fields", ctypes.c_int * 10)]

libc = ctypes.CDLL(None)
libc.mallinfo.restype = Statistics
before = libc.mallinfo().fields[4]
libc.malloc(30 << 20)
print((libc.mallinfo().fields[4] - before) >> 20)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the threshold is glibc's")
@pytest.mark.slow
def test_the_allocator_keeps_its_threshold():
    assert output_of(MAPPED_BLOCK) == ["30"]
