"""Time limits and Ctrl-C that also work while XLA compiles or HiGHS solves.

A search checks its deadline between steps. It also runs in a thread of its own, so that its caller
can leave in the middle of one, with the last result that the search published.
"""

import concurrent.futures
import contextvars
import functools
import queue
import threading
import time
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from jaxcut._backend import stopping, threads

Result = TypeVar("Result")
Callback = TypeVar("Callback", bound=Callable[..., Any] | None)

# The seconds beyond the deadline for which a search is waited for.
GRACE = 0.4
# The caller looks up this often, which lets Ctrl-C through on every system.
GLANCE = 0.05


class SearchThread(Generic[Result]):
    """Runs one search.

    Attributes:
        latest: What `run` returns if the search overruns. The search must never change it in place.
    """

    def __init__(self, deadline: float, latest: Result) -> None:
        self.latest, self._deadline = latest, deadline
        self._calls: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._is_left = threading.Event()

    def publish(self, result: Result) -> None:
        self.latest = result

    def relayed(self, callback: Callback) -> Callback:
        """A user's function, which the search can call, and which runs in the caller's thread."""
        if callback is None:
            return callback

        def call(*arguments: Any) -> Any:
            answer: concurrent.futures.Future = concurrent.futures.Future()
            self._calls.put(lambda: answer.set_result(callback(*arguments)))
            while not concurrent.futures.wait([answer], GLANCE).done:
                stopping.check()
            return answer.result()

        return call  # type: ignore[return-value]

    def run(self, search: Callable[[], Result]) -> Result:
        outcome: concurrent.futures.Future[Result] = concurrent.futures.Future()
        outcome.add_done_callback(lambda _: self._calls.put(lambda: None))
        work = functools.partial(self._work, search, threads.inherited(), outcome)
        thread = threading.Thread(
            target=contextvars.copy_context().run, args=[work], name=stopping.THREAD
        )
        try:
            thread.start()
            while not outcome.done():
                try:
                    self._calls.get(timeout=GLANCE)()
                except queue.Empty:
                    stopping.check()
                (patience := stopping.patience.get()).see(self.latest)
                is_late = time.monotonic() > min(self._deadline + GRACE, patience.until)
                if is_late and not outcome.done():
                    return self.latest
            thread.join()
            return outcome.result()
        finally:
            self._is_left.set()

    def _work(
        self,
        search: Callable[[], Result],
        placed: Callable[[], Any],
        outcome: concurrent.futures.Future,
    ) -> None:
        stopping.signals.set((*stopping.signals.get(), self._is_left))
        stopping.deadline.set(self._deadline)
        try:
            with placed():
                outcome.set_result(search())
        except BaseException as error:
            outcome.set_exception(error)
