"""How a summary's numbers are printed: with the digits that their errors leave meaningful."""

import math

_USUAL_DIGITS = 4
"""For a number whose error is not in the table."""
_MOST_DIGITS = 7
_DIGITS_OF_SD = 4
"""A number far from zero gets more digits, until it shows so many places of its row's sd."""
_ROUNDING_DIGITS = 13
"""Further digits of a double are the noise of arithmetic."""
LARGEST_GAIN = 1e6
"""Past this a gain is mostly set by a floor on the error, and is no measurement."""


def _place(value: float) -> int:
    """Return the power of ten of the leading digit."""
    return math.floor(math.log10(abs(value)))


def significant(value: float, digits: int = _USUAL_DIGITS) -> str:
    """Print so many significant digits, less trailing zeros."""
    rounded = float(f"{value:.{digits}g}") + 0.0  # Adding zero takes the sign from -0.
    return f"{rounded:.{max(digits, 6)}g}"


def to_error(value: float, error: float, sd: float) -> str:
    """Print a value down to the leading digit of its error. Unknown errors and sds are NaN."""
    if not math.isfinite(value) or not math.isfinite(error):
        return significant(value)
    if value == round(value) and abs(value) < 1e9:
        return str(round(value))
    first = _place(value)
    most = _MOST_DIGITS
    if 0 < sd < math.inf:
        most = min(max(most, first - _place(sd) + _DIGITS_OF_SD), _ROUNDING_DIGITS)
    if error <= 0 or first - _place(error) >= most:
        return significant(value, most)
    last = _place(error)
    if error > abs(value) and last >= 0:  # Do not pass off 0.4, with an error of 3, as nothing.
        last = max(first, -1)
    rounded = round(value, -last) + 0.0
    if rounded == 0 and last < -4:
        return "0"
    if rounded != 0 and not 1e-4 <= abs(rounded) < 1e9:
        return f"{rounded:.{_place(rounded) - last}e}"
    return f"{round(value, -min(last, 0)) + 0.0:.{max(-last, 0)}f}"


def gain(value: float, is_exact: bool) -> str:
    """Print a gain, or in words one that only a floor on the error keeps finite."""
    if math.isclose(value, LARGEST_GAIN) or value > LARGEST_GAIN:
        return "exact" if is_exact else ">1e6"
    return significant(value, 2)
