"""Small .nl files, made record by record, in the text form and in both binary ones."""

import math
import struct

import numpy as np
import pytest
from reference import evaluate_subexprs

INF = math.inf

# max x² + d + 7 - z, where d = 2y + sin(x), with -1 <= d y + 1.5 z <= 4.25 and exp(d) - 3 = 2.
# A record is a key and its fields, whose Python types give their binary form.
COUNTS = "3 2 1 1 1|2 1|0 0|2 2 2|0 0 {arithmetic} 1|0 1 0 0 0|5 3|0 0|1 0 0 0 0"
# fmt: off
RECORDS = [
    ("S", 0, 1, "priority"), ("", 2, 5), ("S", 5, 1, "scale"), ("", 0, 0.5),
    ("V", 3, 1, 0), ("", 1, 2.0), ("o", 41), ("v", 0),
    ("C", 0), ("o", 2), ("v", 3), ("v", 1),
    ("C", 1), ("o", 0), ("o", 44), ("v", 3), ("s", -3),
    ("O", 0, 1), ("o", 54), ("", 3), ("o", 5), ("v", 0), ("n", 2.0), ("v", 3), ("l", 7),
    ("d", 1), ("", 0, 1.0), ("x", 1), ("", 1, 0.25),
    ("r",), ("0", -1.0, 4.25), ("4", 2.0),
    ("b",), ("1", 2.5), ("3",), ("2", -4.0),
    ("k", 2), ("", 2), ("", 4),
    ("J", 0, 3), ("", 0, 0.0), ("", 1, 0.0), ("", 2, 1.5), ("J", 1, 2), ("", 0, 0.0), ("", 1, 0.0),
    ("G", 0, 3), ("", 0, 0.0), ("", 1, 0.0), ("", 2, -1.0),
]
# fmt: on


def lines(compact):
    return compact.replace("|", "\n") + "\n"


def binary(order, records=RECORDS):
    data = lines("b3 1 1 0|" + COUNTS.format(arithmetic=1 + (order == ">"))).encode()
    for key, *fields in records:
        data += key.encode()
        for field in fields:
            if isinstance(field, str):
                data += struct.pack(order + "i", len(field)) + field.encode()
            else:
                kind = "d" if isinstance(field, float) else "h" if key == "s" else "i"
                data += struct.pack(order + kind, field)
    return data


TEXT = lines("g3 1 1 0|" + COUNTS.format(arithmetic=0)) + "".join(
    key + " ".join(map(str, fields)) + "\n"
    for key, *fields in ((k + " " * k.isdigit(), *rest) for k, *rest in RECORDS)
).replace(" \n", "\n")
FORMS = {"text": TEXT.encode(), "little-endian": binary("<"), "big-endian": binary(">")}


def objective_file(body, variables=2, objectives=1, nonlinear="0 0 0", discrete="0 0 0 0 0"):
    """A file with free variables and no rows. Its objective begins on line 12."""
    header = f"g3 1 1 0|{variables} 0 {objectives} 0 0|0 1|0 0|{nonlinear}|0 0 0 1|{discrete}"
    return lines(f"{header}|0 0|0 0|0 0 0 0 0|O0 0|{body}|b" + "|3" * variables)


def value(model, *point):
    return evaluate_subexprs(model, point)[model.objective]


def is_the_sample(model):
    x, y, z = 0.3, -0.7, 2
    d = 2 * y + math.sin(x)
    values = np.array(evaluate_subexprs(model, [x, y, z]))
    assert values[model.rows] == pytest.approx([d * y + 1.5 * z, math.exp(d) - 3])
    assert values[model.objective] == pytest.approx(x**2 + d + 7 - z)
    assert (model.lower.tolist(), model.upper.tolist()) == ([-INF, -INF, -4], [2.5, INF, INF])
    assert (model.row_lower.tolist(), model.row_upper.tolist()) == ([-1, 2], [4.25, 2])
    return model.sense == "max" and model.integer.tolist() == [False, False, True]
