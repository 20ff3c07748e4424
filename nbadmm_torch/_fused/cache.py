"""Where compiled kernels are kept: in a folder of the user's, named after the source that they came from.

Numba's own cache writes beside the source, where it outlives an uninstall and shadows the next install.
It also overlooks changes to a helper in another file, and fails on a damaged entry.
"""

import contextlib
import hashlib
import pickle
from pathlib import Path
from typing import Any, Self

import numba
import platformdirs
from numba.core import caching, serialize


def attach(dispatcher: Any) -> None:
    """Make a jitted function use the cache. This raises `OSError` if its folder cannot be written."""
    dispatcher._cache = _Cache(dispatcher.py_func)


class _Locator(caching._CacheLocator):
    def __init__(self, file: str) -> None:
        self._py_file = file
        sources = b"".join(_digest(path.read_bytes()) for path in sorted(Path(file).parent.glob("*.py")))
        if not sources:
            raise FileNotFoundError(f"there is no source beside {file} to name a cache after")
        self._stamp = _digest(sources).hex()[:16]
        root = Path(numba.config.CACHE_DIR or platformdirs.user_cache_dir()) / "nbadmm_torch"
        self._folder = root / f"{self._stamp}-numba-{numba.__version__}"
        self.ensure_cache_path()

    @classmethod
    def from_function(cls, py_func: Any, py_file: str) -> Self:
        return cls(py_file)

    def get_cache_path(self) -> str:
        return str(self._folder)

    def get_source_stamp(self) -> str:
        return self._stamp

    def get_disambiguator(self) -> str:
        return "kernel"


class _Entries(caching.CompileResultCacheImpl):
    """Each carries a checksum, since damaged machine code would crash the process instead of raising."""

    _locator_classes = (_Locator,)

    def reduce(self, compiled: Any) -> tuple[bytes, bytes]:
        content = serialize.dumps(super().reduce(compiled))
        return content, _digest(content)

    def rebuild(self, context: Any, entry: tuple[bytes, bytes]) -> Any:
        content, checksum = entry
        return super().rebuild(context, pickle.loads(content)) if _digest(content) == checksum else None


class _Cache(caching.FunctionCache):
    """A cache only saves time, so no failure of it is the caller's concern."""

    _impl_class = _Entries

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            compiled = super().load_overload(signature, context)
        except Exception:  # Unpickling meets damage with any exception at all.
            with contextlib.suppress(Exception):
                self.flush()  # An empty index takes the place of the damaged one.
            return None
        # Two processes that save at once can file one's code under the other's signature.
        return compiled if compiled is not None and compiled.signature.args == tuple(signature) else None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, compiled)


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()
