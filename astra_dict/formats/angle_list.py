"""Angles as a file or the user states them, before their unit is settled."""

from dataclasses import dataclass

from ..runtime.arrays import Array

UNITS = ("degrees", "radians")


class AnglesError(ValueError):
    """The pixels are readable, but their angles are missing or do not fit them."""


@dataclass(frozen=True)
class AngleList:
    """Angles as they were stored, with the unit that was stated beside them, if any."""

    values: Array
    unit: str | None
    origin: str


def named_unit(text: str) -> str | None:
    """The unit that a ``units`` attribute names."""
    text = text.strip().lower()
    if text.startswith("deg") or text == "\u00b0":
        return "degrees"
    return "radians" if text.startswith("rad") else None
