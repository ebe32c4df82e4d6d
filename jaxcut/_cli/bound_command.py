"""`jaxcut bound`."""

import argparse

from jaxcut._cli import common
from jaxcut._relax.relax import ESTIMATORS, MAX_ESTIMATORS
from jaxcut._search.results import BoundResult, Round, Verification
from jaxcut._search.root.bound import bound

# The longest pause between two lines of progress, if a round ends in it.
SECONDS = 2.0
OUTCOMES = {
    "confirmed": "the duals prove the bound, and no test failed",
    "weaker": "no test failed, but part of the bound rests on floating-point intervals alone",
    "refuted": "do not use this bound: it is a fault in jaxcut",
}


def add_arguments(command: argparse.ArgumentParser) -> None:
    common.add_model_arguments(command)
    common.add_relaxation_arguments(command)
    command.add_argument(
        "--nodes",
        type=common.count(MAX_ESTIMATORS),
        default=ESTIMATORS["transport"],
        metavar="N",
        help="of each factor in a transport cut (default: %(default)s)",
    )
    common.add_effort(command, None, "1, or 0 with --cuts")
    common.add_cutoff(command)
    command.add_argument(
        "--verify",
        action="store_true",
        help="derive the bound again in exact arithmetic, and test its cuts at exact points",
    )


def run(options: argparse.Namespace) -> int:
    model, progress = common.begin(options)
    if model is None:
        common.unread(BoundResult, options)
        return 0
    print(f"{'round':>5} {'bound':>18} {'cuts':>8} {'seconds':>8}", file=progress, flush=True)

    shown: list[Round] = []
    latest: list[Round] = []

    def line(each: Round) -> None:
        shown[:] = [each]
        text = f"{each.number:5} {each.bound:18.10g} {each.cuts:8} {each.seconds:8.2f}"
        print(text, file=progress, flush=True)

    def show(each: Round) -> None:
        """Rounds 1, 2, 4 and so on, and any that ends a pause."""
        latest[:] = [each]
        if not shown or each.number.bit_count() == 1 or each.seconds > shown[0].seconds + SECONDS:
            line(each)

    result = bound(
        model,
        options.cuts,
        pieces=options.pieces,
        nodes=options.nodes,
        effort=options.effort,
        cutoff=options.cutoff,
        time_limit=options.time_limit,
        on_round=show,
        mip=options.mip,
        verify=options.verify,
    )
    if latest != shown:
        line(latest[0])
    lines = _contributions(result)
    if options.mip:
        lines.insert(0, f"proven without the MIP: {result.proven_bound!r}")
    if (found := result.verification) is not None:
        lines += _verification(found)
    print(common.json(result, model) if options.json else common.report(result, lines), flush=True)
    return int(found is not None and found.outcome == "refuted")


def _contributions(result: BoundResult) -> list[str]:
    """Of the families that found a cut."""
    lines = [
        f"{name:<12} {each.added:10} {each.active:8} {each.gain:12.5g}"
        for name, each in result.contributions.items()
        if each.added
    ]
    if result.narrowing_gain:
        lines.append(f"{f'narrowing, {result.passes} passes':<32} {result.narrowing_gain:12.5g}")
    return lines and [f"\n{'family':<12} {'cuts added':>10} {'active':>8} {'gain':>12}", *lines]


def _verification(found: Verification) -> list[str]:
    lines = [
        f"\nverification: {found.outcome} ({OUTCOMES[found.outcome]})",
        f"  proven: {found.bound!r}, from the duals in exact arithmetic, if the LP's rows hold",
        f"  only tested: {found.tested} rows and bounds, in {found.evaluations} exact evaluations",
    ]
    if found.untested:
        lines.append(f"  not tested: {found.untested}, for lack of a point at which they must hold")
    return lines + [f"  FAILED: {failure}" for failure in found.failures[: common.MAX_NAMES]]
