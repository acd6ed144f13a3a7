"""Numba's cache on disk, made to serve an image that was built by another user.

Numba passes over a folder that it cannot write to. Its older releases also void a cache when a file's time changes.
"""

import contextlib
import os
from collections.abc import Callable
from typing import Any

from numba.core import caching, config


class _FirstChoice:
    """The folder that Numba prefers, whether or not it can be written to."""

    @staticmethod
    def from_function(func: Callable[..., object], path: str) -> Any:
        """As Numba's locators are made."""
        kind = caching.UserProvidedCacheLocator if config.CACHE_DIR else caching.InTreeCacheLocator
        return kind(func, path) if os.path.exists(path) else None


class _Located(caching.CompileResultCacheImpl):
    _locator_classes = (*caching.CompileResultCacheImpl._locator_classes, _FirstChoice)


class _Folders:
    """One kernel's files in several folders. All are read, and the last is written."""

    def __init__(self, folders: list[str], name: str, stamp: int) -> None:
        self._files = [caching.IndexDataCacheFile(folder, name, stamp) for folder in folders]
        self.save = self._files[-1].save
        self.flush = self._files[-1].flush

    def load(self, key: object) -> object:
        """None if no folder has it."""
        for file in self._files:
            with contextlib.suppress(OSError):
                if (found := file.load(key)) is not None:
                    return found
        return None


class KernelCache(caching.FunctionCache):
    """It is valid for as long as the sources have this `digest`."""

    _impl_class = _Located

    def __init__(self, func: Callable[..., object], digest: int) -> None:
        super().__init__(func)
        first = _FirstChoice.from_function(func, func.__code__.co_filename) or self._impl.locator
        folders = list(dict.fromkeys([first.get_cache_path(), self.cache_path]))
        self._cache_file = _Folders(folders, self._impl.filename_base, digest)

    def save_overload(self, sig: object, data: object) -> None:
        """With nowhere to write, each process compiles anew."""
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)

    def writable(self) -> bool:
        """Whether what is compiled can be kept."""
        try:
            self._impl.locator.ensure_cache_path()
        except OSError:
            return False
        return True
