"""How a thread that nobody waits for any more is stopped: at its next call of a kernel."""

import contextvars
import threading

# The events, any of which tells the work of this context to stop.
signals: contextvars.ContextVar[tuple[threading.Event, ...]] = contextvars.ContextVar(
    "signals", default=()
)


class Stopped(BaseException):
    """It passes through the handlers of ordinary errors."""


def check() -> None:
    if any(signal.is_set() for signal in signals.get()):
        raise Stopped
