"""Common superstructures, described by their concentration waves."""

from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

PHASE_SEPARATION = "phase separation"


class Phase(NamedTuple):
    """A superstructure. The first of its ``waves`` is the strongest, and has a phase offset of ``shift`` cycles.

    One wave divides the sites into halves, unless its period is odd. Additional waves select a quarter of the sites.
    ``special`` marks a wave vector that is fixed by symmetry, so that a nearby peak indicates antiphase domains rather
    than another phase.
    """

    name: str
    waves: tuple[tuple[float, float, float], ...]
    shift: float = 0.0
    special: bool = True

    def compute_site_amplitudes(self, positions: np.ndarray) -> np.ndarray:
        """Return the sum of the waves on each site of a Bravais lattice. The minority species occupies the maxima."""
        cycles = (positions - positions[0]) @ np.transpose(self.waves)
        cycles[:, 0] -= self.shift
        return np.cos(2 * np.pi * cycles).sum(axis=1)


# Simpler structures come first: entropy favors them if energies are degenerate, as on fcc with only first-neighbor
# interactions. Each is oriented with its lowest-energy antiphase boundary normal to z, the stable orientation of a
# slab.
PHASES = {
    "fcc": (
        Phase("L1_0", ((1, 0, 0),)),
        Phase("L1_2", ((0, 0, 1), (0, 1, 0), (1, 0, 0))),
        Phase("L1_1", ((1 / 2, 1 / 2, 1 / 2),)),
        Phase("L1_3", ((1 / 2, 1 / 2, 1 / 2), (1 / 2, 1 / 2, -1 / 2), (0, 0, 1))),
        Phase("A2B2", ((1, 0, 1 / 2),), 1 / 8),
        Phase("D0_22", ((1, 0, 1 / 2), (0, 0, 1))),
        Phase("D0_23", ((1, 0, 1 / 4), (0, 0, 1)), 1 / 8, special=False),
        Phase("Pt2Mo", ((2 / 3, 2 / 3, 0),), special=False),
        Phase("D1_a", ((4 / 5, 2 / 5, 0),), special=False),
        Phase("Z2", ((0, 0, 1 / 2),), 1 / 8, special=False),
    ),
    "bcc": (
        Phase("B2", ((0, 0, 1),)),
        Phase("B32", ((1 / 2, 1 / 2, 1 / 2),), 1 / 8),
        Phase("D0_3", ((1 / 2, 1 / 2, 1 / 2), (0, 0, 1))),
        Phase("C11_b", ((0, 0, 2 / 3),), special=False),
        Phase("B11", ((0, 0, 1 / 2),), 1 / 8, special=False),
    ),
    "hcp": (
        Phase("B19", ((1 / 2, 0, 0),)),
        Phase("D0_19", ((1 / 2, 0, 0), (0, 1 / 2, 0), (1 / 2, -1 / 2, 0))),
        Phase("B_h", ((0, 0, 0),)),
    ),
    "sc": (Phase("B1", ((1 / 2, 1 / 2, 1 / 2),)),),
    "diamond": (Phase("B3", ((0, 0, 0),)),),
}


def format_wave_vector(hkl: Iterable[float]) -> str:
    """Format a wave vector with fractions, such as ``(1 1/2 0)``."""
    return f"({' '.join(str(Fraction(index).limit_denominator(200)) for index in hkl)})"
