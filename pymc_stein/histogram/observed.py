"""The observed pair: each draw, and the one after it in its chain."""

import numpy as np

from pymc_stein.estimation.sample import Moves


def observed_moves(values: np.ndarray, chains: int) -> Moves:
    """Return each draw's change to the next, with the last of a chain leading to its first.

    Closing the chains balances the flows, so the stationary law of the counted transitions is
    the histogram whether or not the chain was reversible.
    """
    by_chain = values.reshape(chains, -1, values.shape[1])
    change = (np.roll(by_chain, -1, axis=1) - by_chain).reshape(values.shape)
    draw = np.arange(len(values))
    return Moves(draw, 0 * draw, np.ones(len(values)), change, values.shape)
