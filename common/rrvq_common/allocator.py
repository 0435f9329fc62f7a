"""Tells the garbage collector and the C library's allocator how a service uses memory."""

from __future__ import annotations

import ctypes
import gc
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

# From <malloc.h>.
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8
_KEPT_BYTES = 32 << 20


@contextmanager
def lasting() -> Iterator[None]:
    """For imports: what they make stays for good, so no collection need ever walk it."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def keep_freed_memory() -> None:
    """Have what is freed used again, by any thread. Call it before there are threads.

    Each damaged frame takes megabytes for a moment, and fresh pages cost a third of its decoding.
    """
    if glibc := _glibc():
        glibc.mallopt(_MMAP_THRESHOLD, _KEPT_BYTES)
        glibc.mallopt(_TRIM_THRESHOLD, _KEPT_BYTES)
        glibc.mallopt(_ARENA_MAX, 1)


def give_back_memory() -> None:
    """Return what is free to the system, as when a decoder has been closed."""
    if glibc := _glibc():
        glibc.malloc_trim(0)


@cache
def _glibc() -> ctypes.CDLL | None:
    """Other C libraries have no such settings."""
    library = ctypes.CDLL(None)
    return library if hasattr(library, "gnu_get_libc_version") else None
