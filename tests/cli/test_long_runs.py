"""Runs that are interrupted, taken up again, or run out of room."""

import json
import os
import signal
import sys
import threading
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import tifffile

import nbadmm_torch as nb
from nbadmm_torch._files import Picture, read_image, write_image
from tests.files.sets import planes

NAMES = ["a.tif", "b.fits", "c.zarr", "d.npy"]
RUN = "restore in -o out --report r.json --picture figures --psf-sigma 1"
posix = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's signals, limits and file names")


@pytest.fixture
def folder(nbadmm, given):
    Path("in").mkdir()
    for n, name in enumerate(NAMES):
        write_image(Path("in", name), Picture(planes(1, n)[0], "YX"))


def report():
    return json.loads(Path("r.json").read_text())


def files(folder):
    return sorted(path.name for path in Path(folder).iterdir())


@posix
@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_folder_has_a_report_and_is_resumed(nbadmm, folder, given, monkeypatch, number):
    def restore(image, **options):
        if len(given) == 2:
            signal.raise_signal(number)
        return whole(image, **options)

    whole, before = nb.restore, signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(nb, "restore", restore)
    assert "--resume" in nbadmm(RUN, code=128 + number).stderr
    signal.signal(signal.SIGINT, before)
    assert files("out") == NAMES[:2] and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert ["error" in record for record in report()] == [False, False, True, True]

    monkeypatch.setattr(nb, "restore", whole)
    assert not nbadmm(f"{RUN} --resume").stderr
    assert files("out") == NAMES and len(given) == len(files("figures")) == 4
    assert [(r["gain"], "resumed" in r) for r in report()] == [(1, True), (1, True), (1, False), (1, False)]


def test_resume_needs_no_report_and_does_not_mix_settings(nbadmm, folder, given):
    nbadmm("restore in -o out --tau 0.1")
    assert not nbadmm("restore in -o out --tau 0.1 --resume --report r.json").stderr
    assert [record["output"] for record in report()] == [str(Path("out", name)) for name in NAMES]
    assert nbadmm("restore in -o out --tau 0.15 --resume", code=1).stderr.count("other settings") == 4
    assert len(given) == 4
    nbadmm("restore in -o out --resume --force")
    assert len(given) == 8


def test_resume_replaces_no_other_file(nbadmm, folder):
    Path("r.json").write_text("my notes")
    assert "not the report" in nbadmm(f"{RUN} --resume", code=1).stderr
    tifffile.imwrite("out/a.tif", planes(2, 5))
    Path("out/b.fits").write_text("half")
    said = nbadmm("restore in -o out --resume", code=1).stderr
    assert "a.tif does not record" in said and "b.fits: not a FITS file" in said
    np.testing.assert_array_equal(tifffile.imread("out/a.tif"), planes(2, 5))


@posix
@pytest.mark.slow
def test_a_signal_while_a_store_is_written_leaves_no_draft(nbadmm, doubled, monkeypatch):
    def interrupt_then_write(path, *arguments, **options):
        if path.parent.name == "c" and sent.acquire(blocking=False):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGTERM)
            threading.Event().wait(0.2)
        mkdir(path, *arguments, **options)

    np.save("in.npy", np.ones((600, 2100), "u1"))
    mkdir, sent = Path.mkdir, threading.Lock()
    monkeypatch.setattr(Path, "mkdir", interrupt_then_write)
    nbadmm("restore in.npy -o out.zarr", code=143)
    threading.Event().wait(0.4)
    assert files(".") == ["in.npy"]


@contextmanager
def files_of_at_most(size):
    """Python would keep the cut bytecode of a module first imported here, and fail on it ever after."""
    import resource

    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    with mock.patch.object(sys, "dont_write_bytecode", True):
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)


@posix
@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a.fits", "a.fits.gz", "a.npy", "a.csv", "a.zarr"])
@pytest.mark.slow
def test_a_failed_write_names_the_file_and_the_cause(nbadmm, doubled, name):
    np.save("in.npy", np.random.default_rng(0).random((90, 90)))
    with files_of_at_most(7000):
        said = nbadmm(f"restore in.npy -o {name}", code=1).stderr
    assert said == f"error: cannot write {name}: File too large\n"
    assert files(".") == ["in.npy"]


@posix
@pytest.mark.parametrize("ending", ["tif", "ome.tif", "fits", "zarr"])
def test_a_name_that_is_not_utf_8(nbadmm, doubled, ending):
    Path("in").mkdir()
    name = os.fsdecode(b"5\xb5m.") + ending
    write_image(Path("in", name), Picture(planes(1, 0)[0], "YX"))
    assert "wrote out/5" in nbadmm("restore in -o out --report r.json").stdout
    assert "kept out/5" in nbadmm("restore in -o out --report r.json --resume").stdout
    np.testing.assert_array_equal(read_image(Path(report()[0]["output"])).data, 2 * planes(1, 0)[0])


@pytest.mark.parametrize(
    ("options", "limit"),
    [
        ("--tile 1", "16"),
        ("--upsample 1000 --na 1.4 --wavelength 520 --refractive-index 1.5 --pixel-size 0.1", "at most 32"),
        ("--upsample 32 --ndim 3", "at most 10"),
        ("--upsample 32 --psf-sigma 1,1,1", "--max-gib"),
        ("--bootstrap 1000000000 --errors errors.npy", "1000"),
    ],
)
def test_a_size_beyond_a_limit_is_refused_and_the_limit_named(nbadmm, options, limit):
    np.save("in.npy", np.ones((9, 64, 64), "u1"))
    message = nbadmm(f"restore in.npy -o out.npy {options}", code=1).stderr.splitlines()[-1]
    assert limit in message.partition(" got ")[0] and options.split()[0].lstrip("-") in message
    assert files(".") == ["in.npy"]
