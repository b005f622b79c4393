"""Pixel sizes, from the units that files state them in to micrometres."""

import unicodedata

_MICROMETRES = {
    **dict.fromkeys(["m", "meter", "metre"], 1e6),
    **dict.fromkeys(["cm", "centimeter", "centimetre"], 1e4),
    **dict.fromkeys(["mm", "millimeter", "millimetre"], 1e3),
    **dict.fromkeys(["um", "\u03bcm", "\\u00b5m", "micron", "micrometer", "micrometre"], 1.0),
    **dict.fromkeys(["nm", "nanometer", "nanometre"], 1e-3),
    **dict.fromkeys(["angstrom", "\u00e5ngstr\u00f6m", "\u00e5", "\\u00c5", "\\u212b"], 1e-4),
    **dict.fromkeys(["pm", "picometer", "picometre"], 1e-6),
}
_INCH = 25400
_USUAL_DOTS_PER_INCH = (72, 75, 90, 96, 100, 120, 144, 150, 180, 192, 200, 240, 300, 350, 360, 400, 600, 1200, 2400)


def micrometres(length: float, unit: str) -> float | None:
    """The length in micrometres, or None unless both the number and the unit make sense."""
    factor = _MICROMETRES.get(unicodedata.normalize("NFKC", unit).strip().lower().removesuffix("s"))
    return float(f"{length * factor:.7g}") if factor and 0 < length < float("inf") else None


def dot_size(dots_per_inch: float) -> float | None:
    """The pixel size in micrometres, unless the resolution is one that programs write for screens and printers."""
    if dots_per_inch < 50 or any(abs(dots_per_inch - usual) < 0.1 for usual in _USUAL_DOTS_PER_INCH):
        return None
    return micrometres(_INCH / dots_per_inch, "um")
