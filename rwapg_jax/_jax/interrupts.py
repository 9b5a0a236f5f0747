"""Ctrl-C during a compiled loop.

Python runs a signal's handler only when the loop has ended. But it writes to a socket at once, and a thread
that reads it sets a deadline to 0, in memory that the loop reads on every step. The loop ends, and the
handler raises `KeyboardInterrupt`, so the result is never seen. Where the device keeps a copy of that memory,
as a GPU does, the loop just runs to its end.
"""

import contextlib
import functools
import os
import signal
import socket
import threading
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .compiling import is_eager

NEVER = np.iinfo(np.int32).max
_ALIGNMENT = 64  # bytes. XLA reads such memory where it lies.


class _Watcher:
    def __init__(self) -> None:
        self.reader, self.writer = socket.socketpair()
        self.writer.setblocking(False)
        memory = np.zeros(_ALIGNMENT, np.int32)
        first = -memory.ctypes.data % _ALIGNMENT // memory.itemsize
        self.deadline = memory[first : first + 1].reshape(())
        self.previous, self.depth = -1, 0
        threading.Thread(target=self._watch, daemon=True, name="rwapg-interrupts").start()

    def _watch(self) -> None:
        while signals := self.reader.recv(64):
            if signal.SIGINT in signals and self.depth:
                self.deadline[...] = 0
            if self.previous >= 0:  # An event loop was listening too.
                with contextlib.suppress(OSError):
                    os.write(self.previous, signals)


@functools.cache
def _watcher(process: int) -> _Watcher:
    return _Watcher()


@contextlib.contextmanager
def deadline() -> Iterator[Any]:
    """A number of steps that falls to 0 on Ctrl-C; `None` under a transformation. Wait for the result
    inside."""
    if not is_eager():
        yield None
        return
    in_charge = threading.current_thread() is threading.main_thread() and jax.process_count() == 1
    if not (in_charge and signal.getsignal(signal.SIGINT) is signal.default_int_handler):
        yield np.array(NEVER, np.int32)
        return
    watcher = _watcher(os.getpid())
    if not watcher.depth:
        watcher.deadline[...] = NEVER
        watcher.previous = signal.set_wakeup_fd(watcher.writer.fileno(), warn_on_full_buffer=False)
    watcher.depth += 1
    try:
        yield watcher.deadline
    except Exception as error:
        # If the handler ran inside a call to the host, XLA has wrapped what it raised.
        if watcher.deadline == 0 or "KeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from None
        raise
    finally:
        watcher.depth -= 1
        if not watcher.depth:
            signal.set_wakeup_fd(watcher.previous)
