"""When jaxcut's turns are due, and how long each is allowed before it has gained anything."""

# The seconds for which SCIP works alone, and those for a continuous function on a box.
WAIT, SHORT_WAIT = 1.0, 0.1
# SCIP's own time grows by this factor from one turn to the next.
GROWTH = 4
# A later turn gets this multiple of SCIP's own time if SCIP has halved its gap since the last, and
# this one if it has not.
CONVERGING, STUCK = 0.5, 2.0
# A turn starts from scratch, so after one that paid it gets at least this multiple of its time.
REPEAT = 2


class Timetable:
    """Times are SCIP's own. Turns that do not pay take a share of them that tends to zero."""

    def __init__(self, wait: float) -> None:
        self.due, self._idle, self._least = wait, 0, WAIT
        self._gap: float | None = None

    def allowance(self, own: float, gap: float) -> float:
        share = 1 if self._gap is None else CONVERGING if gap < self._gap / 2 else STUCK
        return max(self._least, own * share / 2 ** max(self._idle - 1, 0))

    def record(self, own: float, seconds: float, gap: float, has_paid: bool) -> None:
        """A turn that began at this time, took so long, and left this gap."""
        self._idle, self._least = (0, REPEAT * seconds) if has_paid else (self._idle + 1, WAIT)
        self.due, self._gap = max(GROWTH * max(own, WAIT), own + seconds), gap
