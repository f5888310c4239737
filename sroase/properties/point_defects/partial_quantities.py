"""Partial molar energies and volumes of an alloy, from transmutations of a few atoms.

A transmutation and its reverse both reduce the order and both strain a fixed cell, so half their difference cancels
both effects. The bonds that a transmutation creates explain most of its noise, and are regressed out.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import permutations

import numpy as np
from ase.data import atomic_numbers

from sroase.core.errors import CalculationError
from sroase.lattice.bonds import NearestNeighborBonds
from sroase.properties.point_defects.host import DefectRunner
from sroase.properties.regression import fit_blocks

# Of the atoms, per cell. The bias is of second order in it, and the noise decreases with it.
_TRANSMUTED_FRACTION = 0.06
_CELL_COUNT_RANGE = (8, 24)  # Over all species pairs. Each pair gets at least two cells, for an error estimate.
_TARGET_TRANSMUTATIONS = 500  # Atoms per ordered species pair.
_BOND_CUTOFF = 1.25  # In bond lengths. Includes the second shell of bcc.
_SHUFFLE_COUNT = 60
_COMPOUND_VARIANCE_RATIO = 0.2  # Of neighbor counts, relative to the random alloy. A lower ratio indicates a compound.


@dataclass(frozen=True)
class PartialQuantities:
    """The partial molar quantity of each of ``species``, relative to the mean atom, and its covariance.

    ``errors`` include the fluctuation of the mean atom's value due to random order. In a compound, transmutations cost
    energy in both directions, so a difference of two values is determined only to within ``ambiguity``.
    """

    species: tuple[str, ...]
    values: np.ndarray
    covariance: np.ndarray
    errors: np.ndarray
    ambiguity: float = 0.0

    @classmethod
    def from_exact_values(cls, values: Mapping[str, float]) -> "PartialQuantities":
        """Create an instance from ``values`` by species, with zero errors."""
        return cls(tuple(values), np.array([*values.values()]), np.zeros((len(values),) * 2), np.zeros(len(values)))

    def label_by_species(self, values: np.ndarray) -> dict[str, float]:
        """Return ``values`` as a dict by species."""
        return dict(zip(self.species, values.tolist(), strict=True))


def count_exchange_cells(species_count: int) -> int:
    """Return the maximum number of relaxations in `compute_partial_quantities`."""
    pair_count = species_count * (species_count - 1)
    return max(2 * pair_count, _CELL_COUNT_RANGE[1]) if pair_count else 0


def _plan_transmutations(
    types: np.ndarray, atom_indices: np.ndarray, rng: np.random.Generator
) -> list[tuple[int, int, np.ndarray]]:
    """Return the old species, the new species and the atom indices of each transmutation."""
    counts = np.bincount(types[atom_indices], minlength=types.max() + 1)
    pairs, plan = [pair for pair in permutations(range(len(counts)), 2) if counts[pair[0]]], []
    for old, new in pairs:
        group_size = max(1, min(round(_TRANSMUTED_FRACTION * len(atom_indices)), counts[old] // 2, counts[new] // 2))
        cell_count = max(
            2,
            _CELL_COUNT_RANGE[0] // len(pairs),
            min(_CELL_COUNT_RANGE[1] // len(pairs), math.ceil(_TARGET_TRANSMUTATIONS / group_size)),
        )
        candidates = rng.permutation(atom_indices[types[atom_indices] == old])
        groups = candidates[: min(cell_count, len(candidates) // group_size) * group_size].reshape(-1, group_size)
        plan += [(old, new, np.sort(group)) for group in groups]
    return plan


class _NeighborStatistics:
    """The neighbor ``counts`` per atom, and their ``totals``, ``means`` and ``variance`` by central species."""

    def __init__(self, types: np.ndarray, atom_indices: np.ndarray, bonds: NearestNeighborBonds) -> None:
        species_indices = range(types.max() + 1)
        is_bonded = np.linalg.norm(bonds.vectors, axis=2) < _BOND_CUTOFF * bonds.length
        self.counts = np.transpose(
            [((types[bonds.neighbor_indices] == species) & is_bonded).sum(axis=1) for species in species_indices]
        )
        occupations = np.eye(len(species_indices))[types[atom_indices]]
        self.totals = occupations.T @ self.counts[atom_indices]
        self.means = self.totals / np.maximum(occupations.sum(axis=0), 1)[:, None]
        self.variance = float(np.mean((self.counts[atom_indices] - occupations @ self.means) ** 2))


def compute_partial_quantities(
    runner: DefectRunner, atom_indices: np.ndarray, quantity: str, seed: int, *, is_designed: bool
) -> PartialQuantities:
    """Return the partial ``quantity`` over ``atom_indices``: the energy (``"change"``) or the ``"pressure"``.

    A species that is absent from those atoms is treated as dilute. Unless the first shell ``is_designed``, fluctuations
    of random order contribute to the error.
    """
    host, rng = runner.host, np.random.default_rng(seed)
    names, types = np.unique(host.atoms.get_chemical_symbols(), return_inverse=True)
    if (species_count := len(names)) == 1:
        return PartialQuantities.from_exact_values({str(names[0]): 0.0})
    plan = _plan_transmutations(types, atom_indices, rng)
    labels = runner(
        [host.create_substitution(group, atomic_numbers[names[new]]) for _, new, group in plan], "exchanges"
    )
    completed = [change for change, label in zip(plan, labels, strict=True) if label.ok]
    if {change[:2] for change in completed} != {change[:2] for change in plan}:
        reason = next(label.reason for label in labels if not label.ok).rstrip(".")
        raise CalculationError(
            f"The species could not be exchanged: {reason}. Increase `steps`, or check the potential."
        )
    old_types, new_types, sizes = np.array([(old, new, len(group)) for old, new, group in completed]).T
    bonds = NearestNeighborBonds.from_atoms(host.atoms)
    identity = np.eye(species_count)
    first, second = np.triu_indices(species_count, 1)
    fractions = identity[types[atom_indices]].mean(axis=0)
    occupation_changes = identity[new_types] - identity[old_types]
    weights = sizes[:, None] ** 0.5

    def count_created_bonds(neighbors: np.ndarray) -> np.ndarray:
        """Return the weighted change in unlike bonds per transmuted atom with these ``neighbors`` counts."""
        created = occupation_changes[:, first] * neighbors[:, second]
        return (created + occupation_changes[:, second] * neighbors[:, first]) * weights

    # The columns are species terms, direction-symmetric terms per pair, and bond fluctuations.
    actual = _NeighborStatistics(types, atom_indices, bonds)
    per_atom_values = [label[quantity] for label in labels if label.ok] / sizes
    lower_types, higher_types = np.sort([old_types, new_types], axis=0)
    pair_columns = (lower_types[:, None] == first) & (higher_types[:, None] == second)
    free_columns = np.c_[occupation_changes[:, 1:], pair_columns[:, fractions[first] * fractions[second] > 0]] * weights
    bond_fluctuations = count_created_bonds(
        np.array([actual.counts[group].mean(axis=0) for _, _, group in completed]) - actual.means[old_types]
    )
    fit = fit_blocks(free_columns, [bond_fluctuations], per_atom_values * weights[:, 0])
    species_terms, symmetric_terms, bond_terms = np.split(fit.coefficients, [species_count - 1, free_columns.shape[1]])
    centering = (identity - fractions)[:, 1:]
    covariance = centering @ fit.covariance[: species_count - 1, : species_count - 1] @ centering.T
    variances, shuffles = covariance.diagonal(), []
    for _ in range(_SHUFFLE_COUNT):
        types[atom_indices] = rng.permutation(types[atom_indices])
        shuffles.append(_NeighborStatistics(types, atom_indices, bonds))
    is_compound = actual.variance <= _COMPOUND_VARIANCE_RATIO * np.mean([shuffle.variance for shuffle in shuffles])
    if not (is_designed or is_compound):
        fluctuations = np.transpose(
            [count_created_bonds(shuffle.means[old_types]) @ bond_terms for shuffle in shuffles]
        )
        fluctuations = centering @ np.linalg.pinv(free_columns)[: species_count - 1] @ fluctuations
        bond_energies = [shuffle.totals[first, second] for shuffle in shuffles] @ bond_terms
        covariance = covariance + np.cov(fluctuations)
        variances = variances + (fluctuations + bond_energies / len(atom_indices)).var(axis=1)
    ambiguity = float(symmetric_terms.max(initial=0)) if is_compound else 0.0
    return PartialQuantities(
        tuple(names.tolist()), centering @ species_terms, covariance, np.sqrt(np.abs(variances)), ambiguity
    )
