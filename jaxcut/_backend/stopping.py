"""How a thread that nobody waits for is stopped: at its next kernel, or as its graph grows."""

import contextvars
import math
import threading
import time

THREAD = "jaxcut search"

# The events, any of which tells the work of this context to stop.
signals: contextvars.ContextVar[tuple[threading.Event, ...]] = contextvars.ContextVar(
    "signals", default=()
)
# When the time limit of this context's work ends, by `time.monotonic`.
deadline = contextvars.ContextVar("deadline", default=math.inf)


class Patience:
    """How long a caller waits for its search, within the time limit. This one waits it out."""

    until = math.inf

    def see(self, latest: object) -> None:
        """The search's latest result, which may move `until`."""


_ENDLESS = Patience()
patience = contextvars.ContextVar("patience", default=_ENDLESS)


class Stopped(BaseException):
    """It passes through the handlers of ordinary errors."""


def check() -> None:
    for signal in signals.get():
        if signal.is_set():
            raise Stopped


def is_due() -> bool:
    """For a solver's callback, through which nothing may be raised."""
    return any(signal.is_set() for signal in signals.get())


def seconds_left() -> float:
    return min(deadline.get(), patience.get().until) - time.monotonic()


def is_any_left() -> bool:
    """Whether a search that was left is still at its step. Python would wait for it to exit."""
    return any(thread.name == THREAD for thread in threading.enumerate())
