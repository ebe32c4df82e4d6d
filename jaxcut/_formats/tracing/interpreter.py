"""Runs a function's trace on symbols.

A value is one of four things. A NumPy array is a constant. A JAX tracer does not depend on the
variables, but is known only at run time. A `Symbol` may depend on the variables, and JAX itself
computes all that does not. A `ModelError` stands for what is not supported, and is raised only if
the result needs it.
"""

import functools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import source_info_util
from jax.extend.core import Literal

from jaxcut._formats.tracing import choices, contractions, indexing, primitives
from jaxcut._formats.tracing.indexing import computed, on_the_host
from jaxcut._formats.tracing.scans import scanned
from jaxcut._formats.tracing.symbols import Symbol, together
from jaxcut._formats.tracing.tape import Tape
from jaxcut._model.errors import ModelError

# The types that JAX gives to the parts of an equation lack their shapes and dtypes.
Equation = Any

JAX_SOURCE = str(Path(jax.__file__).parent / "_src")
CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}
# JAX's functions that shift by a maximum against overflow. Any shift gives the same value.
SHIFTED = re.compile(r"_?logsumexp.*|_softmax.*|log_softmax")
WAYS_AROUND = {
    "argmax argmin": "take max or min for the value, or choose with where",
    "floor ceil round rem": "use an integer variable, with a constraint that ties it to the value",
    "lu cholesky eigh eig svd qr": "factor only constant matrices, or write a small case out",
    "fft complex real imag": "multiply by constant matrices of sines and cosines",
    "pure_callback io_callback": "write the function in jax.numpy",
}
OTHER_WAY = "write it with the supported operations, or tabulate it for interp"


def recorded(trace: Any, x: Symbol, label: str) -> Symbol:
    """The result of a trace on a symbol."""
    (value,) = _Interpreter(x.tape).run(trace, [x])
    if isinstance(value, ModelError):
        raise ModelError(f"{label} uses {value}")
    return Symbol.of(x.tape, value)


class _Interpreter:
    """JAX keeps the traces of its own functions, with the line of whoever called them first. So
    inside those, `line` is that of the call.
    """

    def __init__(self, tape: Tape, line: str = "") -> None:
        self._tape, self._line = tape, line

    def run(self, trace: Any, arguments: Sequence[Any]) -> list[Any]:
        jaxpr = getattr(trace, "jaxpr", trace)
        values = [*map(on_the_host, getattr(trace, "consts", ())), *arguments]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], values, strict=True))

        def read(atoms: Sequence[Any]) -> list[Any]:
            return [_literal(x) if isinstance(x, Literal) else known[x] for x in atoms]

        for equation in (x for x in jaxpr.eqns if x.outvars):
            results = self._results(equation, read(equation.invars))
            known.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def _results(self, equation: Equation, operands: list[Any]) -> list[Any]:
        count, name = len(equation.outvars), equation.primitive.name
        if failures := [x for x in operands if isinstance(x, ModelError)]:
            return failures[:1] * count
        if not any(isinstance(x, Symbol) for x in operands):
            return _evaluated(equation, operands)
        self._tape.place = place = self._line or _place(equation)
        try:
            results = self._apply(equation, operands)
            reason = f"only its values are supported: {WAYS_AROUND['argmax argmin']}"
        except ModelError as error:
            results, reason = [], str(error)
        failures = [ModelError(f"the primitive {name} at {place}: {reason}")] * (
            count - len(results)
        )
        return [*map(_plain, results, equation.outvars), *failures]

    def _apply(self, equation: Equation, operands: list[Any]) -> list[Any]:
        name, parameters, tape = equation.primitive.name, equation.params, self._tape
        if name in CALLS:
            return self._call(equation, operands)
        if name == "scan":
            jaxpr, line = parameters["jaxpr"], self._line
            return scanned(
                tape, equation, operands, lambda own, x: _Interpreter(own, line).run(jaxpr, x)
            )
        if name in ("cond", "while", "custom_linear_solve"):
            return getattr(self, f"_{name}")(operands, **parameters)
        if name in indexing.IN_NUMPY or name in indexing.BY_NUMBER:
            return indexing.rearranged(tape, equation, operands)
        if name in ("scatter-add", "scatter-sub", "scatter-mul"):
            return [indexing.scattered(tape, equation, operands)]
        return [self._array(equation, [Symbol.of(tape, x) for x in operands])]

    def _array(self, equation: Equation, operands: list[Symbol]) -> Symbol:
        """The first result of a primitive."""
        name, parameters, x = equation.primitive.name, equation.params, operands[0]
        given, wanted = (atoms[0].aval.dtype for atoms in (equation.invars, equation.outvars))
        is_real = jnp.issubdtype(given, jnp.floating)
        if name == "select_n":
            return _picked(*operands)
        if name == "convert_element_type":
            if jnp.issubdtype(wanted, jnp.floating) or (not is_real and wanted.kind in "iu"):
                return x
            if wanted.kind == "b":
                return choices.negated(choices.equal(x, 0.0))
            raise ModelError(
                f"there is no conversion to {wanted}: {WAYS_AROUND['floor ceil round rem']}"
            )
        if name == "integer_pow":
            return x ** parameters["y"]
        if name == "reduce_max" and _is_shift(equation):
            if self._tape.purpose == "arrays":
                return x.bare.reduced("anchor", parameters["axes"])
            return Symbol.of(self._tape, np.zeros(equation.outvars[0].aval.shape))
        if name in primitives.ON_TRUTHS and given.kind == "b":
            return primitives.ON_TRUTHS[name](*together(*operands))
        if name in primitives.BY_ELEMENT and (is_real or name != "div"):
            return primitives.BY_ELEMENT[name](*together(*operands))
        if name in contractions.ALONG_AXES:
            return contractions.ALONG_AXES[name](*operands, **parameters)
        ways = (way for names, way in WAYS_AROUND.items() if name in names.split())
        raise ModelError(f"it is not supported: {next(ways, OTHER_WAY)}")

    def _call(self, equation: Equation, operands: list[Any]) -> list[Any]:
        callee = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
        facts = getattr(callee, "jaxpr", callee).debug_info
        name, _, source = facts.func_src_info.lstrip("_").partition(" at ")
        if not source.startswith(JAX_SOURCE):
            return self.run(callee, operands)
        names = tuple(facts.arg_names or ())
        if name in ("det_2x2", "det_3x3"):
            return [contractions.determinant(*operands)]
        if name == "interp" and isinstance(operands[0], Symbol):
            return [self._interp(equation, dict(zip(names, operands, strict=True)))]
        if name in primitives.LIBRARY:
            # Arguments that are given by name arrive in the order of the alphabet.
            operands = operands[::-1] if names[1:] == ("x",) else operands
            return [primitives.LIBRARY[name](*together(*operands))]
        return _Interpreter(self._tape, self._tape.place).run(callee, operands)

    def _interp(self, equation: Equation, given: dict[str, Any]) -> Symbol:
        x, knots, values = given["x"], given["xp"], given["fp"]
        if not isinstance(knots, np.ndarray) or len(knots) < 2 or "period" in given:
            raise ModelError(
                "interp needs two or more constant knots and no period: shift x instead"
            )

        def end(side: str, knot: float, way: int) -> Any:
            """Whether it extrapolates is no operand, so a rising table is asked."""
            if side in given:
                return given[side]
            own = {"x": np.full(x.shape, knot + way * np.ptp(knots)), "fp": np.arange(len(knots))}
            arrays = (
                own.get(key, np.zeros(y.shape)) if key != "xp" else y for key, y in given.items()
            )
            typed = [
                y.astype(atom.aval.dtype) for y, atom in zip(arrays, equation.invars, strict=True)
            ]
            (found,) = _evaluated(equation, typed)
            return None if ((found >= 0) & (found <= len(knots) - 1)).all() else "extrapolate"

        ends = end("left", knots[0], -1), end("right", knots[-1], 1)
        return primitives.interpolated(x, knots.astype(float), Symbol.of(x.tape, values), *ends)

    def _custom_linear_solve(
        self, operands: list[Any], const_lengths: Any, jaxprs: Any
    ) -> list[Any]:
        first = const_lengths.matvec + const_lengths.vecmat
        own = operands[first : first + const_lengths.solve]
        inner = _Interpreter(self._tape, self._tape.place)
        return inner.run(jaxprs.solve, [*own, *operands[sum(const_lengths) :]])

    def _cond(self, operands: list[Any], branches: Sequence[Any], **_: Any) -> list[Any]:
        index, *operands = operands
        if isinstance(index, np.ndarray):
            return self.run(branches[int(index)], operands)
        return [
            next((x for x in cases if isinstance(x, ModelError)), None)
            or _picked(Symbol.of(self._tape, index), *cases)
            for cases in zip(*(self.run(branch, operands) for branch in branches), strict=True)
        ]

    def _while(
        self,
        operands: list[Any],
        cond_jaxpr: Any,
        cond_nconsts: int,
        body_jaxpr: Any,
        body_nconsts: int,
    ) -> list[Any]:
        tested, rest = operands[:cond_nconsts], operands[cond_nconsts:]
        fixed, carry = rest[:body_nconsts], rest[body_nconsts:]
        while isinstance(goes_on := self.run(cond_jaxpr, [*tested, *carry])[0], np.ndarray):
            if not goes_on:
                return carry
            carry = self.run(body_jaxpr, [*fixed, *carry])
        raise ModelError("its condition must be a constant: take a fixed number of steps in scan")


def _picked(index: Symbol, first: Any, *others: Any) -> Symbol:
    """The case at a whole index. One between two cases is its own test."""
    tests = (
        [index]
        if len(others) == 1
        else [choices.greater(index, k + 0.5) for k in range(len(others))]
    )
    cases = zip(tests, others, strict=True)
    return functools.reduce(lambda rest, case: choices.select(*case, rest), cases, first)


def _plain(value: Any, atom: Any) -> Any:
    """A symbol that turned out to be a constant becomes one."""
    if isinstance(value, Symbol) and value.undefined is None and value.known is not None:
        return value.known.astype(atom.aval.dtype, copy=False)
    return value


def _evaluated(equation: Equation, operands: list[Any]) -> list[Any]:
    """The results of an equation that does not depend on the variables."""
    name = equation.primitive.name
    if all(isinstance(operand, np.ndarray) for operand in operands):
        if name in indexing.IN_NUMPY:
            return [np.asarray(indexing.IN_NUMPY[name](*operands, **equation.params))]
        if name == "convert_element_type":
            return [operands[0].astype(equation.params["new_dtype"])]
    given = {
        atom: operand
        for atom, operand in zip(equation.invars, operands, strict=True)
        if not isinstance(atom, Literal)
    }
    alone = _EMPTY.replace(invars=list(given), outvars=equation.outvars, eqns=[equation])
    return computed(jax.core.eval_jaxpr, alone, [], *given.values())


_EMPTY = jax.make_jaxpr(lambda: None)().jaxpr


def _literal(atom: Any) -> np.ndarray:
    return np.asarray(atom.val, atom.aval.dtype)


def _is_shift(equation: Equation) -> bool:
    """Whether one of the `SHIFTED` functions made this equation."""
    traceback = equation.source_info.traceback
    return traceback is not None and any(
        frame.file_name.startswith(JAX_SOURCE) and SHIFTED.fullmatch(frame.function_name)
        for frame in traceback.frames
    )


def _place(equation: Equation) -> str:
    return source_info_util.summarize(equation.source_info) or "an unknown line"
