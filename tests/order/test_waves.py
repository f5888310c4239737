import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, make_supercell
from ase.spacegroup import crystal

import sroase as sro
from sroase.order.phases import PHASES, format_wave_vector
from sroase.order.site_grid import find_site_grid
from sroase.order.waves import ConcentrationWave, find_spectra, get_longest_waves

LATTICE_CONSTANT = 3.8
HCP_CELLPAR = [2.9, 2.9, 2.9 * (8 / 3) ** 0.5, 90, 90, 120]


def build_prototype(symbols, basis, group, cell):
    return crystal(symbols.split(), basis, spacegroup=group, cellpar=[*cell, 90, 90, 90][:6])


# Built from space groups and Wyckoff positions, independently of the wave vectors in PHASES.
PROTOTYPES = {
    "L1_0": (
        "(1 0 0)",
        build_prototype(
            "Au Cu",
            [(0, 0, 0), (0.5, 0.5, 0.5)],
            123,
            [LATTICE_CONSTANT / 2**0.5, LATTICE_CONSTANT / 2**0.5, 0.97 * LATTICE_CONSTANT],
        ),
    ),
    "L1_2": ("(1 0 0)", build_prototype("Au Cu", [(0, 0, 0), (0, 0.5, 0.5)], 221, [LATTICE_CONSTANT] * 3)),
    "D0_22": (
        "(1 1/2 0)",
        build_prototype(
            "Au Cu Cu",
            [(0, 0, 0), (0, 0, 0.5), (0, 0.5, 0.25)],
            139,
            [LATTICE_CONSTANT, LATTICE_CONSTANT, 2 * LATTICE_CONSTANT],
        ),
    ),
    "D0_23": (
        "(1 1/4 0)",
        build_prototype(
            "Au Cu Cu Cu",
            [(0, 0, 1 / 8), (0, 0.5, 0), (0, 0.5, 0.25), (0, 0, 3 / 8)],
            139,
            [LATTICE_CONSTANT, LATTICE_CONSTANT, 4 * LATTICE_CONSTANT],
        ),
    ),
    "L1_1": (
        "(1/2 1/2 1/2)",
        build_prototype("Au Cu", [(0, 0, 0), (0, 0, 0.5)], 166, [2.7, 2.7, 2.7 * 24**0.5, 90, 90, 120]),
    ),
    "D1_a": (
        "(4/5 2/5 0)",
        build_prototype(
            "Au Cu",
            [(0, 0, 0), (0.2, 0.4, 0)],
            87,
            [LATTICE_CONSTANT * 2.5**0.5, LATTICE_CONSTANT * 2.5**0.5, LATTICE_CONSTANT],
        ),
    ),
    "B2": ("(1 0 0)", build_prototype("Au Cu", [(0, 0, 0), (0.5, 0.5, 0.5)], 221, [3] * 3)),
    "B32": ("(1/2 1/2 1/2)", build_prototype("Au Cu", [(0, 0, 0), (0.5, 0.5, 0.5)], 227, [6] * 3)),
    "D0_3": ("(1/2 1/2 1/2)", build_prototype("Au Cu Cu", [(0, 0, 0), (0.5, 0.5, 0.5), (0.25,) * 3], 225, [6] * 3)),
    "D0_19": (
        "(1/2 0 0)",
        build_prototype("Au Cu", [(1 / 3, 2 / 3, 0.25), (5 / 6, 2 / 3, 0.25)], 194, [5.8, 5.8, *HCP_CELLPAR[2:]]),
    ),
    "B_h": ("(0 0 0)", build_prototype("Au Cu", [(0, 0, 0), (1 / 3, 2 / 3, 0.5)], 187, HCP_CELLPAR)),
    "B3": ("(0 0 0)", bulk("AuCu", "zincblende", a=5.6)),
}


def compute_dominant_spectrum(atoms):
    grid = find_site_grid(atoms, np.arange(len(atoms)))
    species, types = np.unique(atoms.numbers[grid.atoms], return_inverse=True)
    return max(find_spectra(grid, [types], len(species)), key=lambda candidate: candidate.intensities.max())


def shuffle_fraction(atoms, fraction, seed=0):
    rng = np.random.default_rng(seed)
    indices = rng.permutation(len(atoms))[: int(fraction * len(atoms))]
    atoms.numbers[indices] = rng.permutation(atoms.numbers[indices])
    return atoms


@pytest.mark.parametrize("name", PROTOTYPES)
def test_phase_is_identified_with_rotation_noise_and_disorder(name):
    wave, unit = PROTOTYPES[name]
    atoms = shuffle_fraction(unit.repeat(np.ceil(22 / unit.cell.lengths()).astype(int)), 0.3)
    atoms.rotate(37, (1, 2, 3), rotate_cell=True)
    atoms.rattle(0.08, seed=1)
    pattern = compute_dominant_spectrum(atoms).pattern
    assert (pattern.phase, format_wave_vector(pattern.hkl)) == (name, wave)


@pytest.mark.parametrize(
    ("lattice", "phase"), [(name, candidate) for name in ("fcc", "bcc") for candidate in PHASES[name]]
)
def test_phase_waves_generate_their_phase(lattice, phase):
    atoms = sro.build_lattice(
        lattice, {"D1_a": 5, "Pt2Mo": 6, "C11_b": 6}.get(phase.name, 4), "CuAu", a=LATTICE_CONSTANT
    )
    values = phase.compute_site_amplitudes(atoms.positions / LATTICE_CONSTANT)
    atoms.symbols = np.where(values > values.max() - 1e-6, "Au", "Cu")
    assert compute_dominant_spectrum(atoms).pattern.phase == phase.name


def test_phase_is_identified_with_antiphase_domains():
    """A conservative boundary leaves one of the three waves of L1_2 intact, which resembles L1_0."""
    atoms = PROTOTYPES["L1_2"][1].repeat(12)
    atoms.positions[atoms.positions[:, 2] > 5.9 * LATTICE_CONSTANT] += (LATTICE_CONSTANT / 2, LATTICE_CONSTANT / 2, 0)
    assert compute_dominant_spectrum(shuffle_fraction(atoms, 0.2)).pattern.phase == "L1_2"


def test_unknown_phase_is_labeled_by_wave_vector():
    atoms = sro.build_lattice("bcc", 6, "CuAu", a=3.0)
    atoms.symbols = np.where(np.cos(np.pi * (atoms.positions @ [1, 1, 0]) / 3) > 0, "Au", "Cu")
    assert compute_dominant_spectrum(atoms).pattern.phase == "(1/2 1/2 0) superstructure"


@pytest.mark.parametrize("seed", range(4))
def test_supercell_fft_matches_direct_sum(seed):
    rng = np.random.default_rng(seed)
    atoms = make_supercell(
        bulk("Cu", "bcc" if seed % 2 else "fcc", a=LATTICE_CONSTANT), 5 * np.eye(3) + rng.integers(-2, 3, (3, 3))
    )
    atoms = Atoms(rng.choice(["Au", "Cu"], len(atoms)), atoms.positions, cell=atoms.cell, pbc=True)
    spectrum = compute_dominant_spectrum(atoms)
    grid = spectrum.grid
    waves = grid.get_hkl(np.arange(len(atoms))) @ np.linalg.inv(grid.axes.cell).T
    weights = (atoms.numbers - atoms.numbers.mean()) / atoms.numbers.std()
    expected = np.abs(np.exp(2j * np.pi * waves @ atoms.positions.T) @ weights) ** 2 / len(atoms)
    assert spectrum.intensities == pytest.approx(expected, abs=1e-4)
    assert expected.sum() == pytest.approx(len(atoms))  # Parseval: each wave vector occurs once.


def test_order_parameter_matches_ordered_and_random_limits():
    atoms = PROTOTYPES["L1_2"][1].repeat(4)
    spectrum = compute_dominant_spectrum(atoms)
    waves = spectrum.grid.axes.get_star(spectrum.pattern.hkl)
    observer = ConcentrationWave(spectrum.grid, waves, ("Cu", "Au"), spectrum.weights)
    assert observer.measure(atoms) == pytest.approx(1, abs=1e-5)
    run = sro.MonteCarlo(atoms, 1000, calc=sro.NIMMCalculator({"Au-Cu": 0.0}), seed=1)
    run.attach(observer)
    run.run(400)
    mean = observer.average()
    assert mean.value == pytest.approx(3 / 255, abs=4 * mean.stderr) and mean.stderr < 1e-3


def test_longest_waves_match_square_wave_fundamental():
    atoms = sro.build_lattice("fcc", (3, 3, 20), "CuAu", a=LATTICE_CONSTANT)
    atoms.symbols = np.where(atoms.positions[:, 2] < 9.9 * LATTICE_CONSTANT, "Au", "Cu")
    spectrum = compute_dominant_spectrum(atoms)
    observer = ConcentrationWave(spectrum.grid, get_longest_waves(spectrum.grid), ("Cu", "Au"), spectrum.weights)
    assert spectrum.pattern.phase == "phase separation"
    assert observer.measure(atoms) == pytest.approx(8 / np.pi**2, abs=0.003)
