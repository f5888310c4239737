"""The environment terms of a migration model, by ridge regression on the barriers of single jumps."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from ase import Atoms
from scipy.linalg import null_space

from sroase.core.errors import CalculationError
from sroase.core.ridge import UNPENALIZED, fit_bayesian_ridge
from sroase.kinetics.geometry import JumpLattice, get_jump_environments
from sroase.kinetics.model import EnvironmentTerms, MigrationModel
from sroase.kinetics.walk import VacancyWalk

FOLD_COUNT = 5

_VACANCY_SHELL_COUNT = 3


class JumpSample(NamedTuple):
    """The ``types`` of a cell whose site ``vacancy`` is empty, and the calculated energies of its ``jump`` in eV."""

    types: np.ndarray
    vacancy: int
    jump: int
    barrier: float = np.nan
    energy_change: float = np.nan


def _fit_with_validation(design: np.ndarray, values: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, and the prediction of each value by a fit without its fold."""
    if not design.shape[1]:
        return np.zeros(0), np.zeros(len(values))
    coefficients, folds = fit_bayesian_ridge(design, values, groups).coefficients, np.arange(len(values)) % FOLD_COUNT
    predictions = design @ coefficients
    for fold in range(FOLD_COUNT if (groups != UNPENALIZED).any() else 0):
        is_test = folds == fold
        predictions[is_test] = (
            design[is_test] @ fit_bayesian_ridge(design[~is_test], values[~is_test], groups).coefficients
        )
    return coefficients, predictions


def _build_features(
    lattice: JumpLattice, samples: Sequence[JumpSample], contrasts: np.ndarray
) -> tuple[np.ndarray, ...]:
    """For each sample: the jumping species, and the sums of ``contrasts`` for the three kinds of environment terms."""
    environments, C = get_jump_environments(lattice.name), contrasts.shape[1]
    vectors, shell_indices = lattice.get_shell_indices(_VACANCY_SHELL_COUNT)
    jumping_types = np.zeros(len(samples), int)
    vacancy_sums = np.zeros((len(samples), _VACANCY_SHELL_COUNT + 1, C))
    site_sums = np.zeros((len(samples), len(environments.orbit_distances) + 1, C))
    pair_sums = np.zeros((len(samples), environments.pair_orbits.max() + 1, C, C))
    for row, (types, vacancy, jump, *_) in enumerate(samples):
        local_types = types[lattice.get_sites(vacancy, vectors)]
        jumping_types[row], values = local_types[1 + jump], contrasts[local_types]
        values[[0, 1 + jump]] = 0
        np.add.at(vacancy_sums[row], shell_indices[0], values / 2)
        np.add.at(vacancy_sums[row], shell_indices[1 + jump], -values / 2)
        np.add.at(site_sums[row], environments.site_orbits[jump], values[: environments.site_orbits.shape[1]])
        first, second = values[environments.windows[jump][environments.pairs.T]]
        np.add.at(pair_sums[row], environments.pair_orbits[jump], first[:, :, None] * second[:, None])
    return jumping_types, vacancy_sums[:, :-1], site_sums[:, :-1], (pair_sums + pair_sums.swapaxes(2, 3)) / 2


def fit_environment(model: MigrationModel, cell: Atoms, samples: Sequence[JumpSample]) -> MigrationModel:
    """``model`` with the barriers and environment terms of ``samples`` on the sites of ``cell``.

    The interactions stay as they are. Every term has zero mean in the random alloy of the model's composition.
    """
    species, fractions = model.species, np.array([*model.composition.values()])
    lattice, K = JumpLattice(cell, _VACANCY_SHELL_COUNT), len(species)
    environments, contrasts = get_jump_environments(lattice.name), (np.eye(K) - fractions) @ null_space(np.ones((1, K)))
    jumping_types, vacancy_sums, site_sums, pair_sums = _build_features(lattice, samples, contrasts)
    barriers, energy_changes = np.array([(sample.barrier, sample.energy_change) for sample in samples]).T
    lattice_model = replace(model, barriers=dict.fromkeys(species, 1.0), environment=None)
    walk = VacancyWalk(cell, lattice_model, 1, np.random.default_rng(0))
    lattice_changes = np.array([2 * (walk.calculate_barriers(*sample[:2])[sample.jump] - 1) for sample in samples])
    vacancy_values, vacancy_changes = _fit_with_validation(
        vacancy_sums.reshape(len(samples), -1),
        energy_changes - lattice_changes,
        np.repeat(np.arange(_VACANCY_SHELL_COUNT), K - 1),
    )

    class_count = environments.classes.max() + 1
    kinds = jumping_types * class_count + environments.classes[[sample.jump for sample in samples]]
    if (counts := np.bincount(kinds, minlength=K * class_count)).min() < (2 if K > 1 else 1):
        raise CalculationError(f"Too few jumps of {species[counts.argmin() // class_count]} converged to fit them.")
    # Each term has a part that all jumping species share, and a part for each, with a prior variance of its own.
    rings = np.digitize(environments.orbit_distances, [1.01, 1.5]) + 1
    rings[np.take_along_axis(environments.site_orbits, environments.windows, axis=1)] = 0
    term_groups = np.r_[rings.repeat(K - 1), np.full(pair_sums[0].size, 4)]
    terms = np.hstack([site_sums.reshape(len(samples), -1), pair_sums.reshape(len(samples), -1)])
    species_factors = np.c_[np.ones(K), null_space(np.ones((1, K)))]
    design = (species_factors[jumping_types, :, None] * terms[:, None]).reshape(len(samples), -1)
    groups = np.r_[np.full(len(counts), UNPENALIZED), term_groups, np.tile(term_groups + 5, K - 1)]
    symmetric_barriers = barriers - energy_changes / 2
    values, predictions = _fit_with_validation(np.c_[np.eye(len(counts))[kinds], design], symmetric_barriers, groups)
    constants, term_values = (
        values[: len(counts)].reshape(K, -1),
        species_factors @ values[len(counts) :].reshape(K, -1),
    )
    site_values, pair_values = np.split(term_values, [site_sums[0].size], axis=1)

    barrier_errors, change_errors = predictions - symmetric_barriers, lattice_changes + vacancy_changes - energy_changes
    environment = EnvironmentTerms(
        vacancy_pairs=vacancy_values.reshape(_VACANCY_SHELL_COUNT, K - 1) @ contrasts.T,
        site_energies=site_values.reshape(K, *site_sums.shape[1:]) @ contrasts.T,
        pair_energies=contrasts @ pair_values.reshape(K, *pair_sums.shape[1:]) @ contrasts.T,
        explained_scatter=float(np.std(design @ values[len(counts) :])),
        residual_scatter=float(np.sqrt(np.mean(barrier_errors**2))),
    )
    diagnostics = {
        "cross_validated_error": float(np.sqrt(np.mean(barrier_errors**2 + change_errors**2 / 4))),
        "energy_change_error": float(np.sqrt(np.mean(change_errors**2))),
        "jumping_species": [species[index] for index in jumping_types],
        "barriers": barriers.round(4).tolist(),
        "energy_changes": energy_changes.round(4).tolist(),
        "predicted_barriers": (barriers + barrier_errors + change_errors / 2).round(4).tolist(),
    }
    return replace(
        model,
        barriers={symbol: np.squeeze(row).tolist() for symbol, row in zip(species, constants, strict=True)},
        environment=environment,
        diagnostics={**model.diagnostics, **diagnostics},
    )
