"""Labels for the ticks of logarithmic scales."""

import math

_SUPERSCRIPTS = str.maketrans("-0123456789", "\u207b\u2070\u00b9\u00b2\u00b3\u2074\u2075\u2076\u2077\u2078\u2079")


def power_of_ten(value: float, position: float | None = None) -> str:
    """Write a tick's value: a power of ten with Unicode's superscripts, and any other number as it is.

    Matplotlib's own labels are typeset as mathematics, and starting its parser takes as long as drawing a panel.
    """
    exponent = round(math.log10(abs(value) or 1))
    if not math.isclose(abs(value), 10.0**exponent):
        return f"{value:g}"
    return ("\u221210" if value < 0 else "10") + str(exponent).translate(_SUPERSCRIPTS)
