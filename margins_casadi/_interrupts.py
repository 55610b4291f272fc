"""Stopping long work: for a signal handler's exception, or because a budget is spent.

CasADi reports whatever a signal handler raises as a solver failure. So the handlers are wrapped
to remember it, and `checkpoint` raises it again.
"""

from __future__ import annotations

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any


class _State(threading.local):
    def __init__(self) -> None:
        self.is_wrapping = False
        self.raised: list[BaseException] = []
        self.watchers: list[Callable[[], None]] = []


_state = _State()


def raise_pending() -> None:
    """Raise what a signal handler has raised inside `interruptible`, if anything."""
    if _state.raised:
        raise _state.raised[0] from None


def checkpoint() -> None:
    """Give signal handlers and watchers their chance to stop the work."""
    raise_pending()
    for watcher in _state.watchers:
        watcher()


@contextmanager
def watched(watcher: Callable[[], None]) -> Iterator[None]:
    """Call `watcher` at each of this thread's checkpoints. It stops the work by raising."""
    _state.watchers.append(watcher)
    try:
        yield
    finally:
        _state.watchers.pop()


def _remembering(handler: Callable[..., Any]) -> Callable[[int, FrameType | None], None]:
    def remember(number: int, frame: FrameType | None) -> None:
        try:
            handler(number, frame)
        except BaseException as error:
            _state.raised.append(error)
            raise

    return remember


@contextmanager
def interruptible() -> Iterator[None]:
    """Let an exception from any signal handler out of the block, whatever catches it inside."""
    if _state.is_wrapping or threading.current_thread() is not threading.main_thread():
        try:
            yield
        finally:
            raise_pending()
        return
    handlers = {number: signal.getsignal(number) for number in signal.valid_signals()}
    wrappers = {number: _remembering(it) for number, it in handlers.items() if callable(it)}
    try:
        _state.is_wrapping = True
        for number, wrapper in wrappers.items():
            signal.signal(number, wrapper)
        yield
    finally:
        _state.is_wrapping = False
        try:
            for number, wrapper in wrappers.items():
                if signal.getsignal(number) is wrapper:  # a handler may have installed another
                    signal.signal(number, handlers[number])
            raise_pending()
        finally:
            _state.raised.clear()


def exit_with(parent: int) -> None:
    """End this worker when the process that it works for is killed; joblib would leave it."""
    if os.name != "posix":  # on Windows an orphan keeps its parent's id, so there is no sign
        return

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if all(thread.name != "margins-watch" for thread in threading.enumerate()):
        threading.Thread(target=watch, name="margins-watch", daemon=True).start()
