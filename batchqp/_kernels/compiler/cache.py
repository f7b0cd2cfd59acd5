"""Numba's disk cache, made safe to deploy.

Numba ignores a folder that it cannot write to, even one filled while an image was built, and it
raises if it has no folder, if a file is damaged or if the disk is full.
"""

import contextlib
from collections.abc import Callable
from typing import Any

from numba.core import caching


class KernelCache(caching.NullCache):  # type: ignore[misc]
    """Loads from Numba's folders, in its order, up to the first writable one, and saves there."""

    def __init__(self, function: Callable[..., Any], on_unsaved: Callable[[], None]) -> None:
        self._on_unsaved, self._readable, self._writable = on_unsaved, [], None
        for locator in caching.CompileResultCacheImpl._locator_classes:
            with contextlib.suppress(RuntimeError):  # this kind of folder does not apply
                self._readable.append(_cache_at(locator)(function))
                if locator.from_function(function, function.__code__.co_filename):
                    self._writable = self._readable[-1]
                    break

    def load_overload(self, signature: Any, context: Any) -> Any:
        for cache in self._readable:
            try:
                if (kernel := cache.load_overload(signature, context)) is not None:
                    return kernel
            except Exception:  # unpickling a damaged file can raise anything
                with contextlib.suppress(OSError):
                    cache.flush()
        return None

    def save_overload(self, signature: Any, kernel: Any) -> None:
        if self._writable is not None:
            with contextlib.suppress(OSError):
                return self._writable.save_overload(signature, kernel)
        self._on_unsaved()


def _cache_at(locator: Any) -> Any:
    """A class of cache for one kind of folder, which need not be writable."""

    class Locator(locator):
        def ensure_cache_path(self) -> None:
            pass

    class Files(caching.CompileResultCacheImpl):  # type: ignore[misc]
        _locator_classes = [Locator]

    class Cache(caching.FunctionCache):  # type: ignore[misc]
        _impl_class = Files

    return Cache
