"""Finite windows for sites with too many values to tabulate.

For one draw, such a site may take a few evenly spaced values. Its current value has a uniformly
random place among them, so every value in a window would have drawn that window with the same
probability. Any move that is valid within the window therefore leaves the target invariant.
"""

import numpy as np

from pymc_stein.factors.state import SHARES_STEP, SIZE, SOURCE, STALE, WINDOWED, FactorState
from pymc_stein.native.calls import inner
from pymc_stein.native.stream import normal, uniform

# Columns of a ``windows`` array.
LOG_SCALE, WHOLE, SPAN = range(3)
_TARGET_DISTANCE = 1.5


@inner
def draw_step(window: np.ndarray, stream: np.ndarray) -> float:
    """Draw a window's spacing: near its tuned scale, and now and then very fine or very coarse."""
    step = np.exp(window[LOG_SCALE] + 0.7 * normal(stream))
    if not window[WHOLE]:
        return step
    kind = uniform(stream)
    if kind < 0.1:
        return 1.0
    if kind < 0.2 and np.isfinite(window[SPAN]):
        step = uniform(stream) * window[SPAN] / 4
    return max(1.0, np.rint(step))


@inner
def place_windows(
    s: FactorState, point: np.ndarray, windows: np.ndarray, stream: np.ndarray
) -> None:
    """Give each windowed site a new window. Sites that transfer amounts need one spacing."""
    step = 1.0
    for i in range(windows.shape[0]):
        if s.site[i, WINDOWED]:
            step = step if s.site[i, SHARES_STEP] else draw_step(windows[i], stream)
            s.given[i] = point[s.site[i, SOURCE]] - step * int(uniform(stream) * s.site[i, SIZE])
            s.given[s.digit.size + i] = step
            s.info[STALE] = 1


@inner
def tune_windows(s: FactorState, point: np.ndarray, windows: np.ndarray, gain: float) -> None:
    """Nudge each scale so that a draw crosses a few spacings. ``point`` is where it began."""
    for i in range(windows.shape[0]):
        if s.site[i, WINDOWED]:
            start = (point[s.site[i, SOURCE]] - s.given[i]) / s.given[s.digit.size + i]
            distance = min(abs(s.digit[i] - start), 2.5 * _TARGET_DISTANCE)
            scale = windows[i, LOG_SCALE] + gain * (distance / _TARGET_DISTANCE - 0.8)
            windows[i, LOG_SCALE] = min(max(scale, -1.0 if windows[i, WHOLE] else -25.0), 25.0)
