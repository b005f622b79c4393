"""Checks of single options. They accept 4.0 for 4, which is how ASTRA hands numbers to a plugin."""

import math
from collections.abc import Collection
from numbers import Real


def finite_number(value: object, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, but got {value!a}")
    return float(value)


def positive_number(value: object, name: str, *, zero: bool = False) -> float:
    number = finite_number(value, name)
    if number < 0 or (number == 0 and not zero):
        raise ValueError(f"{name} must be {'zero or more' if zero else 'above zero'}, but got {number:g}")
    return number


def whole_number(value: object, name: str, minimum: int = 1) -> int:
    number = finite_number(value, name)
    if number != int(number) or number < minimum:
        raise ValueError(f"{name} must be a whole number of {minimum} or more, but got {number:g}")
    return int(number)


def shape_pair(value: object, name: str) -> tuple[int, int]:
    """(rows, columns) from one number or two."""
    if not hasattr(value, "__iter__") or isinstance(value, str):
        return (whole_number(value, name),) * 2
    sides = list(value)
    if len(sides) != 2:
        raise ValueError(f"{name} must be one number or (rows, columns), but got {value!a}")
    return whole_number(sides[0], name), whole_number(sides[1], name)


def one_of(value: object, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but got {value!a}")
    return value


def flag(value: object, name: str) -> bool:
    if isinstance(value, str) and value in ("True", "False"):  # as ASTRA hands on NumPy's
        return value == "True"
    if isinstance(value, str) or value not in (True, False):
        raise ValueError(f"{name} must be True or False, but got {value!a}")
    return bool(value)
