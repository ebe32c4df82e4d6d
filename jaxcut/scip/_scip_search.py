"""One turn: jaxcut's own search, from SCIP's box and incumbent."""

import contextlib
import ctypes
import signal
import threading
import time
from collections.abc import Iterator

from jaxcut._model.model import sign_of
from jaxcut._search.patience import Bracket, polished, solved_while_it_pays, within
from jaxcut._search.results import SMALL_OBJECTIVE, Status
from jaxcut.scip._scip_reader import translated
from jaxcut.scip._scip_tree import ScipTree

# The seconds for mending a point that SCIP refuses.
POLISHING = 0.3
# The share of SCIP's gap limit that is aimed at, since a mended point is a shade worse.
MARGIN = 0.8


def searched(tree: ScipTree, allowance: float, deadline: float) -> tuple[int, bool]:
    """The tree gets its point and its bound. The results are its nodes, and whether it paid."""
    scip = tree.scip
    model, variables = translated(scip)
    model, sign = within(model, tree.box(variables)), sign_of(model.sense)
    known, start = Bracket(*(sign * x for x in tree.bracket())), tree.incumbent(variables)
    # SCIP's gap is over the smaller of the two bounds, and ours over the objective.
    relative = scip.getParam("limits/gap")
    absolute = scip.getParam("limits/absgap") / max(abs(known.objective), SMALL_OBJECTIVE)
    gap = MARGIN * min(max(relative / (1 + relative), absolute, scip.feastol()), 1)
    with _python_interrupts():
        most = max(deadline - time.monotonic(), 0)
        found = solved_while_it_pays(model, known, start, gap, allowance, most)
    if found.status is Status.INTERRUPTED:
        scip.interruptSolve()
    best = known.joined(found)
    if found.x is not None and tree.is_improved_by(sign * best.objective):
        tree.offer(variables, found.x.tolist())
        # SCIP's tolerance on a nonlinear row is absolute, and ours is relative.
        if tree.is_improved_by(sign * best.objective):
            tree.offer(variables, polished(model, found.x, POLISHING).tolist())
    tree.take_bound(found.bound)
    return found.nodes, Bracket(*(sign * x for x in tree.bracket())).pays_over(known)


@contextlib.contextmanager
def _python_interrupts() -> Iterator[None]:
    """SCIP's handler of Ctrl-C only sets a flag, which PySCIPOpt does not show."""
    own = signal.getsignal(signal.SIGINT)
    if own is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    handler, number = ctypes.c_void_p, ctypes.c_int
    get = ctypes.PYFUNCTYPE(handler, number)(("PyOS_getsig", ctypes.pythonapi))
    put = ctypes.PYFUNCTYPE(handler, number, handler)(("PyOS_setsig", ctypes.pythonapi))
    scips = get(signal.SIGINT)
    signal.signal(signal.SIGINT, own)
    try:
        yield
    finally:
        put(signal.SIGINT, scips)
