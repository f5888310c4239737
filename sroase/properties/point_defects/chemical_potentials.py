"""The chemical potentials of an alloy at 0 K, as the reference for vacancy formation energies."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from ase.data import chemical_symbols

from sroase.calculators.checks import supports_stress
from sroase.core.errors import InputError
from sroase.core.validation import validate_finite
from sroase.core.warning import warn
from sroase.lattice.build import build_lattice
from sroase.lattice.regions import Regions
from sroase.properties.point_defects.environments import ENVIRONMENT_SHELL_COUNT, LocalEnvironments
from sroase.properties.point_defects.host import DefectRunner, RelaxedHost
from sroase.properties.point_defects.layout import DefectSites
from sroase.properties.point_defects.partial_quantities import PartialQuantities, compute_partial_quantities
from sroase.properties.regression import fit_blocks

_LATTICE_CONSTANTS = {"fcc": 2**0.5, "bcc": 2 / 3**0.5, "hcp": 1.0}  # In bond lengths.
_BULK_REPEATS = 3
_AMBIGUITY_WARNING_THRESHOLD = 0.02  # eV, in a difference of two chemical potentials.


def parse_chemical_potentials(potentials: Mapping[str, float] | None, species: list[str]) -> PartialQuantities | None:
    """Validate the user's chemical potentials of ``species``. Returns None if there are none."""
    if potentials is None:
        return None
    if not species:
        raise InputError("`chemical_potentials` is invalid for a solute, whose energy is relative to the interior.")
    if not isinstance(potentials, Mapping) or set(species) - set(potentials):
        raise InputError(f"`chemical_potentials` must give {', '.join(species)} in eV, by symbol, not {potentials!r}.")
    return PartialQuantities.from_exact_values(
        {name: validate_finite(f"The chemical potential of {name}", potentials[name]) for name in species}
    )


def compute_chemical_potentials(
    runner: DefectRunner, layout: DefectSites, seed: int, designed_shell_count: int
) -> PartialQuantities:
    """Return the chemical potentials of the deep interior. By Euler's theorem, their mean is its energy per atom."""
    host, regions, is_interior = runner.host, layout.host_regions, layout.deep_interior
    numbers, variance = host.atoms.numbers[is_interior], 0.0
    partial_energies = compute_partial_quantities(
        runner, np.flatnonzero(is_interior), "change", seed, is_designed=designed_shell_count > 0
    )
    if partial_energies.ambiguity > _AMBIGUITY_WARNING_THRESHOLD:
        warn(
            "The cell is an ordered compound, which determines a difference of chemical potentials only to within "
            f"{partial_energies.ambiguity:.2f} eV. The midpoint is used. Set `chemical_potentials` for another value."
        )
    if not regions.defects.any():
        mean_energy = host.energy / len(numbers)
    elif host.energies is None or (not np.ptp(numbers) and supports_stress(host.calc)):
        mean_energy = _compute_bulk_energy(host, regions, numbers, seed)
    else:
        mean_energy, variance = _estimate_interior_energy(host.energies, layout.environments, is_interior)
    errors = np.sqrt(partial_energies.errors**2 + variance)
    return replace(
        partial_energies,
        values=partial_energies.values + mean_energy,
        covariance=partial_energies.covariance + variance,
        errors=errors,
    )


def _estimate_interior_energy(
    energies: np.ndarray, environments: LocalEnvironments, is_interior: np.ndarray
) -> tuple[float, float]:
    """Return the mean interior energy, corrected to neighbors of the interior composition, and its variance.

    The variance is that of the uncorrected mean. The fit would underestimate it, since its residuals are correlated.
    """
    occupations, energies = np.eye(len(environments.species))[environments.types[is_interior]], energies[is_interior]
    fractions = occupations.mean(axis=0)
    occupations = occupations[:, occupations.any(axis=0)]
    counts = [
        environments.count_neighbors(environments.types, shell)[is_interior] for shell in range(ENVIRONMENT_SHELL_COUNT)
    ]
    fit = fit_blocks(
        occupations,
        [shell_counts - shell_counts.sum(axis=1, keepdims=True) * fractions for shell_counts in counts],
        energies,
    )
    deviations = energies - occupations @ (energies @ occupations / occupations.sum(axis=0))
    return float(occupations.mean(axis=0) @ fit.coefficients[: occupations.shape[1]]), float(
        deviations @ deviations
    ) / len(deviations) ** 2


def _compute_bulk_energy(host: RelaxedHost, regions: Regions, numbers: np.ndarray, seed: int) -> float:
    """Return the energy in eV/atom of a perfect random cell with the composition of ``numbers``."""
    lattice = str(regions.host)
    size = _BULK_REPEATS if np.ptp(numbers) else 1
    bulk = build_lattice(lattice, size, chemical_symbols[numbers[0]], a=_LATTICE_CONSTANTS[lattice] * regions.bond)
    resampled_numbers = np.sort(numbers)[((np.arange(len(bulk)) + 0.5) * len(numbers) / len(bulk)).astype(int)]
    bulk.numbers = np.random.default_rng(seed).permutation(resampled_numbers)
    return RelaxedHost(
        bulk, host.calc, host.store, relax_cell=supports_stress(host.calc), steps=host.steps
    ).energy / len(bulk)
