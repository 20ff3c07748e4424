import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import nbadmm_torch as nb

KERNEL = """
from nbadmm_torch._fused.jit import Kernel
from toy_helper import amount

@Kernel
def add(thread, threads, values):
    values[0] += amount()
"""
HELPER = """
from nbadmm_torch._fused.jit import helper

@helper
def amount():
    return {}
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Import a kernel afresh, and return what it adds and whether it came from the cache."""
    (tmp_path / "source").mkdir()
    (tmp_path / "source/toy_kernel.py").write_text(KERNEL)
    monkeypatch.syspath_prepend(tmp_path / "source")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def run(amount=1, dtype=np.float64):
        (tmp_path / "source/toy_helper.py").write_text(HELPER.format(amount))
        importlib.invalidate_caches()
        kernel, values = importlib.import_module("toy_kernel").add, np.zeros(1, dtype)
        kernel(values)
        del sys.modules["toy_kernel"], sys.modules["toy_helper"]
        assert sorted(path.suffix for path in (tmp_path / "source").iterdir()) == [".py", ".py"]
        return values[0], bool(kernel._function.stats.cache_hits)

    return run


def test_a_changed_helper_is_compiled_anew(run):
    assert [run(1), run(1), run(2), run(1)] == [(1, False), (1, True), (2, False), (1, True)]


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:200] + bytes(99) + b[299:]],
    ids=["empty", "truncated", "zeroed"],
)
def test_a_damaged_cache_is_rebuilt(run, tmp_path, ending, damage):
    run()
    (path,) = tmp_path.rglob(f"*.{ending}")
    path.write_bytes(damage(path.read_bytes()))
    assert [run(), run()] == [(1, False), (1, True)]


def test_code_filed_under_another_signature_is_not_run(run, tmp_path):
    run(dtype=np.float64), run(dtype=np.float32)
    shutil.copy(*sorted(tmp_path.rglob("*.nbc")))
    assert run(dtype=np.float32) == (1, False)


def test_a_cache_folder_that_cannot_be_made(run, tmp_path):
    (tmp_path / "cache").touch()
    assert [run(), run()] == [(1, False)] * 2


def test_a_numba_without_the_cache_classes(run, monkeypatch):
    monkeypatch.delitem(sys.modules, "nbadmm_torch._fused.cache", raising=False)
    monkeypatch.delattr(numba.core.caching, "CompileResultCacheImpl")
    assert [run(), run()] == [(1, False)] * 2


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME is for Linux")
def test_nothing_is_written_into_the_install_folder(tmp_path):
    package = tmp_path / "site/nbadmm_torch"
    shutil.copytree(Path(nb.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    before = set(package.rglob("*"))
    script = "import numpy; from nbadmm_torch._fused.stencil import settle; settle(*numpy.ones((2,) * 5))"
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "user"), "NUMBA_CACHE_DIR": ""}
    subprocess.run([sys.executable, "-B", "-c", script], check=True, cwd=package.parent, env=environment)
    assert set(package.rglob("*")) == before
    assert list((tmp_path / "user/nbadmm_torch").rglob("*.nbc"))
