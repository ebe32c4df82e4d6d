"""`lax.scan` on symbols: as one loop of the program, or else unrolled."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcut._formats.tracing.indexing import on_the_host
from jaxcut._formats.tracing.symbols import Symbol, joined
from jaxcut._formats.tracing.tape import Tape
from jaxcut._model.array_program import Repeat
from jaxcut._model.errors import ModelError

# Runs the body on a tape. A result that cannot be had is a `ModelError`.
Body = Callable[[Tape, list[Any]], list[Any]]

# A scan of up to this many steps is unrolled, which loses less between them.
SHORT = 3


def scanned(tape: Tape, equation: Any, operands: list[Any], body: Body) -> list[Any]:
    scan = _Scan(tape, equation, operands, body)
    if scan.length > SHORT and tape.purpose != "parameters":
        # What fails in a loop may need the counter's value, or may fail in an unused result.
        with contextlib.suppress(ModelError):
            return scan.as_loop()
    return scan.unrolled()


def _count(x: Any) -> int:
    """The arrays of a program that stand for a value."""
    return 0 if not isinstance(x, Symbol) else 1 if x.undefined is None else 2


def _slots(tape: Tape, values: Sequence[Any], counts: Sequence[int]) -> list[int]:
    symbols = [(Symbol.of(tape, x), n) for x, n in zip(values, counts, strict=True) if n]
    parts = (y for x, n in symbols for y in (x, x.undefined or np.zeros(x.shape))[:n])
    return [Symbol.of(tape, x).whole for x in parts]


def _restored(
    tape: Tape, slots: Sequence[int], counts: Sequence[int], constants: Sequence[Any]
) -> list[Any]:
    """The inverse of `_slots`."""
    own, rest = (Symbol(tape, i, tape.steps[i].shape) for i in slots), iter(constants)
    return [next(own).failing(next(own) if n > 1 else None) if n else next(rest) for n in counts]


def _constants(values: Sequence[Any], counts: Sequence[int]) -> list[Any]:
    return [x for x, n in zip(values, counts, strict=True) if not n]


class _Scan:
    """Stacks are known by their extra axis, since JAX's releases count them differently."""

    def __init__(self, tape: Tape, equation: Any, operands: list[Any], body: Body) -> None:
        jaxpr, self.length, self._reverse = map(equation.params.get, ("jaxpr", "length", "reverse"))

        def unstacked(atoms: Sequence[Any], inside: Sequence[Any]) -> int:
            return sum(x.aval.ndim == y.ndim for x, y in zip(atoms, inside, strict=True))

        carried = unstacked(equation.outvars, jaxpr.out_avals)
        fixed = unstacked(equation.invars, jaxpr.in_avals) - carried
        self._tape, self._body, self._types = tape, body, jaxpr.out_avals[carried:]
        self._fixed, self._carry = operands[:fixed], operands[fixed : fixed + carried]
        self._stacks = operands[fixed + carried :]

    def unrolled(self) -> list[Any]:
        carry, outputs, direction = self._carry, [], -1 if self._reverse else 1
        for index in range(self.length)[::direction]:
            entries = (x[index, ...] for x in self._stacks)
            results = self._body(self._tape, [*self._fixed, *carry, *entries])
            carry = results[: len(carry)]
            outputs.append(results[len(carry) :])

        def stacked(place: int, like: Any) -> Any:
            rows = [output[place] for output in outputs[::direction]]
            if failures := [row for row in rows if isinstance(row, ModelError)]:
                return failures[0]
            if any(map(_count, rows)):
                return joined(self._tape, rows).reshape(self.length, *like.shape)
            library = np if all(isinstance(row, np.ndarray) for row in rows) else jnp
            return library.asarray(rows, like.dtype).reshape(self.length, *like.shape)

        return [*carry, *(stacked(*each) for each in enumerate(self._types))]

    def as_loop(self) -> list[Any]:
        """A real scan computes the constants of all steps, and the body is recorded inside it."""
        tape, self._counts = self._tape, [*map(_count, self._carry)]
        while self._counts != (grown := self._grown()):
            self._counts = grown
        with jax.ensure_compile_time_eval():
            carry, (stacks, outputs) = jax.tree.map(on_the_host, self._scan())
        program, staying, counts = self._recorded
        operands = [
            *_slots(tape, self._carry, self._counts),
            *_slots(tape, self._stacks, [*map(_count, self._stacks)]),
            *map(tape.constant, stacks),
        ]
        carried = sum(self._counts)
        loop = Repeat(program, self.length, carried, len(operands) - carried, self._reverse)
        operands += _slots(tape, self._fixed, [*map(_count, self._fixed)])
        operands += map(tape.constant, staying)
        slot = tape.step("repeat", operands, (), loop)
        shapes = [program.steps[i].shape for i in program.outputs]
        shapes[carried:] = [(self.length, *shape) for shape in shapes[carried:]]
        slots = [tape.step("item", [slot], shape, k) for k, shape in enumerate(shapes)]
        return _restored(tape, slots, counts, [*carry, *outputs])

    def _grown(self) -> list[int]:
        jax.eval_shape(lambda: self._scan())  # A new function, whose trace JAX has not kept.
        return self._recorded[2][: len(self._carry)]

    def _scan(self) -> Any:
        carry = _constants(self._carry, self._counts)
        stacks = [x for x in self._stacks if not _count(x)]
        return jax.lax.scan(lambda *x: self._record(*x), carry, stacks, self.length, self._reverse)

    def _record(self, carry: list[Any], entries: list[Any]) -> tuple[list[Any], Any]:
        tape = Tape(self._tape.purpose)
        tape.place, inputs, values = self._tape.place, [], []
        for given, counts, constants, cut in (
            (self._carry, self._counts, carry, 0),
            (self._stacks, [*map(_count, self._stacks)], entries, 1),
            (
                self._fixed,
                [*map(_count, self._fixed)],
                [x for x in self._fixed if not _count(x)],
                0,
            ),
        ):
            pairs = zip(given, counts, strict=True)
            inputs.append([tape.input(x.shape[cut:]) for x, n in pairs for _ in range(n)])
            values.append(_restored(tape, inputs[-1], counts, constants))
        results = self._body(tape, [*values[2], *values[0], *values[1]])
        if failures := [x for x in results if isinstance(x, ModelError)]:
            raise failures[0]
        self._tape.first_nan = self._tape.first_nan or tape.first_nan
        least = self._counts + [0] * len(self._types)
        counts = [max(_count(x), n) for x, n in zip(results, least, strict=True)]
        outputs = _slots(tape, results, counts)
        moving = [i for i in tape.needed(outputs) if i in tape.data and tape.known(i) is None]
        program, staying = tape.program([*inputs[0], *inputs[1], *moving, *inputs[2]], outputs)
        self._recorded = program, staying, counts
        size = len(self._carry)
        # Until the counts have stopped growing, only the shapes of this scan are asked for.
        if counts[:size] == self._counts:
            carry = _constants(results[:size], self._counts)
        return carry, ([tape.data[i] for i in moving], _constants(results[size:], counts[size:]))
