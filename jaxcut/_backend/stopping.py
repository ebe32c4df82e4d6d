"""How a thread that nobody waits for is stopped: at its next kernel, or as its graph grows."""

import contextvars
import threading

THREAD = "jaxcut search"

# The events, any of which tells the work of this context to stop.
signals: contextvars.ContextVar[tuple[threading.Event, ...]] = contextvars.ContextVar(
    "signals", default=()
)


class Stopped(BaseException):
    """It passes through the handlers of ordinary errors."""


def check() -> None:
    for signal in signals.get():
        if signal.is_set():
            raise Stopped


def is_due() -> bool:
    """For a solver's callback, through which nothing may be raised."""
    return any(signal.is_set() for signal in signals.get())


def is_any_left() -> bool:
    """Whether a search that was left is still at its step. Python would wait for it to exit."""
    return any(thread.name == THREAD for thread in threading.enumerate())
