"""Survival data as scikit-learn and scikit-survival hold them, and the concordance index."""

from typing import Any

import numpy as np

from ..._jax.checks import as_floats


def time_and_event(y: Any) -> np.ndarray:
    """Two columns, from two columns or two fields in either order. If both could be the event, a boolean
    field is, or else the second."""
    if fields := getattr(getattr(y, "dtype", None), "names", None):
        y = np.column_stack(
            [as_floats(y[name], "y") for name in sorted(fields, key=lambda name: y[name].dtype == bool)]
        )
    y = np.asarray(as_floats(y, "y"), float)
    if y.shape[1:] != (2,) or np.isnan(y).any():
        raise ValueError(
            f"for Cox's loss, y must have the two columns time and event, and no NaN; got shape {y.shape}"
        )
    first, second = (np.isin(column, (0, 1)).all() for column in y.T)
    return y[:, ::-1] if first and not second else y


def concordance(time: np.ndarray, event: np.ndarray, risk: np.ndarray, weight: np.ndarray) -> float:
    """Harrell's (1982) index. Of the pairs in which one sample is known to have died first, it is the share
    in which that one had the higher risk. Equal risks count for a half."""
    rank = np.unique(risk, return_inverse=True)[1]
    # A later death, or a censoring at the same time, has a later stage.
    stage = 2 * np.unique(time, return_inverse=True)[1] + (event == 0)

    def outliving(groups: np.ndarray, asked: np.ndarray) -> np.ndarray:
        """For each sample, the weight of those in the group `asked` that have a later stage."""
        span = stage.max() + 1
        order = np.argsort(keys := groups * span + stage)
        totals = np.r_[0, np.cumsum(weight[order])]
        low, high = (
            totals[np.searchsorted(keys[order], asked * span + s, "right")] for s in (stage, span - 1)
        )
        return high - low

    # A lower rank agrees with this one down to some bit, where it has a 0 and this has a 1.
    heads = (rank >> bit for bit in range(int(rank.max()).bit_length()))
    lower = sum((head & 1) * outliving(head, head - 1) for head in heads)
    if not (pairs := (event * weight) @ outliving(0 * rank, 0 * rank)):
        raise ValueError("y has no pair of samples in which one is known to have died first")
    return float((event * weight) @ (lower + outliving(rank, rank) / 2) / pairs)
