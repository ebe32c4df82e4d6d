"""Checks of the settings that users pass."""

import math
import numbers
from typing import Any


def check_number(
    name: str, value: Any, least: float, most: float = math.inf, is_whole: bool = False
) -> None:
    is_number = isinstance(value, numbers.Integral if is_whole else numbers.Real)
    if not (is_number and least <= value <= most):
        wanted = "a whole number" if is_whole else "a number"
        span = f"at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be {wanted}, {span}, not {value!r}")
