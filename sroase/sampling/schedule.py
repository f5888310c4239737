"""The cooling schedule of all annealing methods."""

import numpy as np


def make_cooling_schedule(start: float, end: float, steps: int, *, linear: bool = False) -> np.ndarray:
    """``steps`` temperatures from ``start`` to ``end`` in any unit: geometric, or evenly spaced if ``linear``."""
    return (np.linspace if linear else np.geomspace)(start, end, steps)
