"""Runs a function's trace on expressions.

A value is one of three things. A NumPy array of numbers is a constant. A JAX tracer does not depend
on the variables, but is known only at run time: it is a parameter. A NumPy array of objects may
depend on the variables. JAX itself computes all that does not.
"""

import dataclasses
import functools
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import source_info_util
from jax.extend.core import Literal

from jaxcut._formats.tracing import indexing, primitives
from jaxcut._model.errors import ModelError
from jaxcut._model.expression import Expression, as_expression
from jaxcut._model.graph import Registry

# The types that JAX gives to the parts of an equation lack their shapes and dtypes.
Equation = Any

JAX_SOURCE = str(Path(jax.__file__).parent / "_src")
CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}
# These are affine in their operands, the last two only in one at a time.
AFFINE = ("scatter-add", "scatter-sub", "reduce_window_sum", "conv_general_dilated", "scatter-mul")
# JAX's functions that shift by a maximum against overflow. Any shift gives the same value.
SHIFTED = re.compile(r"logsumexp|_softmax.*|log_softmax")


@dataclasses.dataclass(frozen=True)
class _Unsupported:
    """Stands for a value that has no expression. It is an error only if the result needs it."""

    primitive: str
    reason: str
    place: str


class Interpreter:
    """Turns functions into expressions of one registry.

    `as_leaves` makes expressions of a parameter. Without it, meeting one is an error.
    """

    def __init__(
        self, registry: Registry, as_leaves: Callable[[jax.Array], np.ndarray] | None = None
    ) -> None:
        self._registry, self._as_leaves = registry, as_leaves

    def call(
        self, function: Callable[..., Any], x: np.ndarray, dtype: np.dtype, label: str
    ) -> np.ndarray:
        """The array of expressions `function(x)`, traced in this dtype."""
        trace, result = jax.make_jaxpr(lambda x: function(x), return_shape=True)(
            jax.ShapeDtypeStruct(x.shape, dtype)
        )
        if not isinstance(result, jax.ShapeDtypeStruct) or result.dtype.kind in "bc":
            got = (
                result.dtype if isinstance(result, jax.ShapeDtypeStruct) else type(result).__name__
            )
            raise ModelError(f"{label} must return one array of real numbers, not {got}")
        (value,) = self._run(trace, [x])
        if isinstance(value, _Unsupported):
            raise ModelError(
                f"{label} uses the primitive {value.primitive} at {value.place}: {value.reason}"
            )
        try:
            return self._expressions(value)
        except ModelError as error:
            raise ModelError(f"{label}: {error}") from None

    def _run(self, trace: Any, arguments: Sequence[Any]) -> list[Any]:
        jaxpr = getattr(trace, "jaxpr", trace)
        values = [*map(_on_host, getattr(trace, "consts", ())), *arguments]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], values, strict=True))

        def read(atoms: Sequence[Any]) -> list[Any]:
            return [_literal(x) if isinstance(x, Literal) else known[x] for x in atoms]

        for equation in jaxpr.eqns:
            try:
                results = self._apply(equation, read(equation.invars)) if equation.outvars else []
            except ModelError as error:
                failure = _Unsupported(equation.primitive.name, str(error), _place(equation))
                results = [failure] * len(equation.outvars)
            known.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def _apply(self, equation: Equation, operands: list[Any]) -> list[Any]:
        name, parameters = equation.primitive.name, equation.params
        if failures := [x for x in operands if isinstance(x, _Unsupported)]:
            return failures[:1] * len(equation.outvars)
        if not any(map(_is_symbolic, operands)):
            return _evaluated(equation, operands)
        if name in CALLS:
            return self._call(equation, operands)
        if name == "scan":
            return self._scan(equation, operands)
        if name in ("cond", "while"):
            return getattr(self, f"_{name}")(operands, **parameters)
        if name in indexing.BY_NUMBER:
            return self._moved(equation, operands)
        return [self._array(equation, operands)]

    def _array(self, equation: Equation, operands: list[Any]) -> np.ndarray:
        """The result of a primitive that has one."""
        name, parameters = equation.primitive.name, equation.params
        if name in indexing.IN_NUMPY:
            return indexing.IN_NUMPY[name](*map(self._objects, operands), **parameters)
        if name == "select_n" and len(operands) == 3:
            return self._select(*operands)
        if any(atom.aval.dtype == bool for atom in equation.invars):
            raise ModelError("a comparison of the variables is supported only in a plain where")
        if name == "convert_element_type":
            if not jnp.issubdtype(parameters["new_dtype"], jnp.floating):
                raise ModelError(f"a conversion to {parameters['new_dtype']} is not supported")
            return operands[0]
        if name == "integer_pow":
            return self._expressions(operands[0] ** parameters["y"])
        if name == "pow" and isinstance(exponent := operands[1], jax.core.Tracer):
            parts = operands[0], exponent, jnp.where(exponent % 2 == 1, 1.0, 0.0)
            return primitives.each(primitives.signed_power, *map(self._expressions, parts))
        if name == "reduce_max" and _is_shift(equation):
            return np.zeros(equation.outvars[0].aval.shape, equation.outvars[0].aval.dtype)
        if name in primitives.SMOOTH:
            return primitives.each(primitives.SMOOTH[name], *map(self._expressions, operands))
        if name in primitives.PIECEWISE:
            result = primitives.each(primitives.PIECEWISE[name], *map(self._objects, operands))
            return result.astype(bool) if {*map(type, result.flat)} == {bool} else result
        if name in primitives.ALONG_AXES:
            return primitives.ALONG_AXES[name](*map(self._objects, operands), **parameters)
        if name in AFFINE[: 3 if sum(map(_is_symbolic, operands)) > 1 else None]:
            return self._affine(equation, operands)
        raise ModelError("it is not supported")

    def _select(self, test: Any, no: Any, yes: Any) -> np.ndarray:
        no, yes = self._objects(no), self._objects(yes)
        if isinstance(test, np.ndarray):
            return primitives.each(primitives.where, test, yes, no)
        chosen, other = (self._objects(x.astype(float)) for x in (test != 0, test == 0))
        return primitives.each(lambda m, n, p, q: m * p + n * q, chosen, other, yes, no)

    def _moved(self, equation: Equation, operands: list[Any]) -> list[np.ndarray]:
        """An index that is out of range, and asks for a filler, gets number zero."""
        data = range(len(operands))[indexing.BY_NUMBER[equation.primitive.name]]
        fill = equation.params.get("fill_value")
        pool, numbered = [np.array([np.nan if fill is None else fill], object)], []
        for index, operand in enumerate(operands):
            if index in data:
                first = sum(map(len, pool))
                pool.append(self._objects(operand).ravel())
                operand = np.arange(first, first + len(pool[-1])).reshape(operand.shape)
                operand = operand.astype(np.int32)
            elif not isinstance(operand, np.ndarray) or _is_symbolic(operand):
                raise ModelError("its indices must be constants")
            numbered.append(operand)
        parameters = equation.params | (
            {"fill_value": 0} if "fill_value" in equation.params else {}
        )
        with jax.ensure_compile_time_eval():
            places = equation.primitive.bind(*numbered, **parameters)
        whole = np.concatenate(pool)
        return [whole[np.ravel(x)].reshape(x.shape) for x in jax.tree.leaves(places)]

    def _affine(self, equation: Equation, operands: list[Any]) -> np.ndarray:
        places = [index for index, operand in enumerate(operands) if _is_symbolic(operand)]

        def apply(*values: Any) -> jax.Array:
            given = dict(enumerate(operands)) | dict(zip(places, values, strict=True))
            return equation.primitive.bind(*given.values(), **equation.params)

        zeros = [np.zeros(operands[i].shape, equation.invars[i].aval.dtype) for i in places]
        with jax.ensure_compile_time_eval():
            offset, slopes = apply(*zeros), jax.jacfwd(apply, range(len(places)))(*zeros)
        result = self._objects(_on_host(offset))
        for index, slope in zip(places, slopes, strict=True):
            weights = self._objects(_on_host(slope))
            result = result + np.tensordot(weights, operands[index], operands[index].ndim)
        return np.asarray(result, object)

    def _call(self, equation: Equation, operands: list[Any]) -> list[Any]:
        callee = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
        facts = getattr(callee, "jaxpr", callee).debug_info
        name, _, source = facts.func_src_info.partition(" at ")
        if not source.startswith(JAX_SOURCE):
            return self._run(callee, operands)
        if name in ("_det_2x2", "_det_3x3"):
            return [primitives.determinant(self._expressions(*operands))]
        if name in primitives.LIBRARY:
            # Arguments that are given by name arrive in the order of the alphabet.
            operands = operands[::-1] if tuple(facts.arg_names or ())[1:] == ("x",) else operands
            return [primitives.each(primitives.LIBRARY[name], *map(self._expressions, operands))]
        # JAX keeps the traces of its own functions, with the line of whoever called them first.
        return [
            dataclasses.replace(x, place=_place(equation)) if isinstance(x, _Unsupported) else x
            for x in self._run(callee, operands)
        ]

    def _scan(self, equation: Equation, operands: list[Any]) -> list[Any]:
        """Stacks are known by their extra axis, since JAX's releases count them differently."""
        jaxpr, length, reverse = (equation.params[x] for x in ("jaxpr", "length", "reverse"))

        def unstacked(atoms: Sequence[Any], inside: Sequence[Any]) -> int:
            return sum(x.aval.ndim == y.ndim for x, y in zip(atoms, inside, strict=True))

        num_carry = unstacked(equation.outvars, jaxpr.out_avals)
        num_consts = unstacked(equation.invars, jaxpr.in_avals) - num_carry
        fixed, rest = operands[:num_consts], operands[num_consts:]
        carry, stacks, outputs = rest[:num_carry], rest[num_carry:], []
        direction = -1 if reverse else 1
        for index in range(length)[::direction]:
            results = self._run(jaxpr, [*fixed, *carry, *(x[index, ...] for x in stacks)])
            carry = results[:num_carry]
            outputs.append(results[num_carry:])

        def stacked(place: int, like: Any) -> Any:
            rows = [output[place] for output in outputs[::direction]]
            if failures := [row for row in rows if isinstance(row, _Unsupported)]:
                return failures[0]
            if any(map(_is_symbolic, rows)):
                return np.stack([self._objects(row) for row in rows])
            library = np if all(isinstance(row, np.ndarray) for row in rows) else jnp
            return library.asarray(rows, like.dtype).reshape(length, *like.shape)

        return [*carry, *(stacked(*each) for each in enumerate(jaxpr.out_avals[num_carry:]))]

    def _cond(self, operands: list[Any], branches: Sequence[Any], **_: Any) -> list[Any]:
        return self._run(branches[_condition(operands[0])], operands[1:])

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
        while _condition(*self._run(cond_jaxpr, [*tested, *carry])):
            carry = self._run(body_jaxpr, [*fixed, *carry])
        return carry

    def _objects(self, value: Any) -> np.ndarray:
        """The value as an array of expressions and Python numbers."""
        if isinstance(value, np.ndarray):
            return value if _is_symbolic(value) else value.astype(float).astype(object)
        if self._as_leaves is None:
            raise ModelError("a model's constants must be concrete, and this one is being traced")
        return self._as_leaves(value)

    def _expressions(self, value: Any) -> np.ndarray:
        value = np.asarray(value, object) if isinstance(value, Expression | float) else value
        return primitives.each(
            functools.partial(as_expression, self._registry), self._objects(value)
        )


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
    with jax.ensure_compile_time_eval():
        return list(map(_on_host, jax.core.eval_jaxpr(alone, [], *given.values())))


_EMPTY = jax.make_jaxpr(lambda: None)().jaxpr


def _literal(atom: Any) -> np.ndarray:
    return np.asarray(atom.val, atom.aval.dtype)


def _on_host(value: Any) -> Any:
    """A concrete array in NumPy. Tracers and random keys stay as they are."""
    is_key = jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.extended)
    return value if is_key or isinstance(value, jax.core.Tracer) else np.asarray(value)


def _is_symbolic(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _condition(value: Any) -> int:
    if not isinstance(value, np.ndarray) or _is_symbolic(value):
        raise ModelError("its condition must be a constant")
    return int(value)


def _is_shift(equation: Equation) -> bool:
    """Whether one of the `SHIFTED` functions made this equation."""
    traceback = equation.source_info.traceback
    return traceback is not None and any(
        frame.file_name.startswith(JAX_SOURCE) and SHIFTED.fullmatch(frame.function_name)
        for frame in traceback.frames
    )


def _place(equation: Equation) -> str:
    return source_info_util.summarize(equation.source_info) or "an unknown line"
