from itertools import combinations, permutations, product

import numpy as np
import pytest
from ase.build import bulk, fcc100, make_supercell
from ase.units import kB

import sroase as sro
from sroase.order.scattering.factors import ScatteringFactors
from sroase.order.scattering.section import parse_section

LATTICE_CONSTANT = 3.6
SCATTERING_LENGTHS = {"Co": 2.49, "Cr": 3.635, "Ni": 10.3}  # Coherent scattering lengths in fm.
CUBIC_ROTATIONS = [
    np.diag(signs)[list(order)] for order in permutations(range(3)) for signs in product((1, -1), repeat=3)
]


def compute_direct_sum(atoms, hkl, cell, sites=None):
    """Return the kinematic sum in Laue units, including Bragg peaks."""
    f = np.array([SCATTERING_LENGTHS[symbol] for symbol in atoms.get_chemical_symbols()])
    sites = sites or len(atoms)
    waves = np.exp(2j * np.pi * (hkl @ np.linalg.inv(cell).T @ atoms.positions.T)) @ f
    return np.abs(waves) ** 2 / sites / np.r_[f, np.zeros(sites - len(f))].var()


def compute_symmetrized_sum(frames, hkl, sites=None):
    copies = (hkl @ np.array(CUBIC_ROTATIONS)).reshape(-1, 3)
    intensities = [compute_direct_sum(atoms, copies, LATTICE_CONSTANT * np.eye(3), sites) for atoms in frames]
    return np.reshape(intensities, (-1, len(hkl))).mean(axis=0)


def sample_commensurate_hkl(size, count=40, seed=0):
    """Return random wave vectors that are commensurate with a cubic supercell of ``size``, without Bragg peaks."""
    steps = np.random.default_rng(seed).integers(-3 * size, 3 * size, (count, 3))
    return steps[(steps % size).any(axis=1)] / size


def run_annealing(alloy, size, sweeps=30, v=0.5):
    calc = sro.NIMMCalculator({"Co-Ni": v * kB * 600})
    run = sro.MonteCarlo(alloy("fcc", size, "CoNi"), 600, calc=calc, seed=1)
    run.run(sweeps)
    return run


@pytest.mark.parametrize("lattice", ["fcc", "bcc", "hcp", "diamond"])
@pytest.mark.parametrize("displaced", [False, True])
def test_unsmoothed_pattern_matches_direct_sum(alloy, lattice, displaced):
    atoms = alloy(lattice, 4, "CoCrNi2")
    ideal, hkl = atoms.copy(), sample_commensurate_hkl(4)
    # With a basis, the ideal sites are the mean positions, so noise would shift them.
    atoms.rattle(0.06 if displaced or lattice in ("fcc", "bcc") else 0, seed=1)
    pattern = sro.diffuse_scattering(atoms, smooth=False, symmetry=False, displacements=displaced)
    expected = compute_direct_sum(atoms if displaced else ideal, hkl, atoms.cell / 4)
    assert pattern.at(hkl) == pytest.approx(expected, rel=1e-9, abs=1e-9)
    assert ("and displacements" in str(pattern.description)) == displaced


def test_symmetrized_section_with_vacancies_matches_direct_sum(alloy):
    frames = [alloy("fcc", 3, "CoCrNi")[5:] for _ in range(2)]
    frames[1].numbers = np.random.default_rng(0).permutation(frames[1].numbers)
    section = sro.diffuse_scattering(frames, smooth=False).section("h,k,1/3", points=7)
    assert section.intensity.ravel() == pytest.approx(
        compute_symmetrized_sum(frames, section.hkl.reshape(-1, 3), 108), rel=1e-9
    )


def test_pattern_has_superlattice_peaks_but_no_bragg_peaks():
    atoms = sro.build_lattice("fcc", 4, "Ni", a=LATTICE_CONSTANT)
    atoms.symbols[::4] = "Co"
    hkl = [[0, 0, 0], [2, 0, 0], [1, 1, 1], [1, 0, 0], [1, 1, 0]]
    assert sro.diffuse_scattering(atoms, smooth=False).at(hkl) == pytest.approx([0, 0, 0, 256 / 3, 256 / 3], abs=1e-9)
    smooth = sro.diffuse_scattering(atoms).at(hkl)
    assert smooth[:3].max() < 1 and smooth[3:].min() > 30


@pytest.mark.parametrize("lattice", ["fcc", "hcp"])
def test_smoothing_with_large_cutoff_matches_direct_sum(alloy, lattice):
    atoms, hkl = alloy(lattice, 3, "CoCrNi"), sample_commensurate_hkl(3)
    pattern = sro.diffuse_scattering(atoms, smooth=25, symmetry=False)
    assert pattern.at(hkl) == pytest.approx(compute_direct_sum(atoms, hkl, atoms.cell / 3), abs=1e-4)


def test_random_alloy_gives_one_laue_unit(alloy):
    slab = fcc100("Ni", (14, 14, 12), a=LATTICE_CONSTANT, vacuum=8.0)
    skewed = make_supercell(bulk("Ni", a=LATTICE_CONSTANT), [[12, 3, 0], [0, 14, 2], [-3, 1, 13]])
    for atoms, radiation in ((slab, "neutron"), (skewed, "X-rays"), (alloy("hcp", 11, "Ni"), "xray")):
        atoms.symbols = np.random.default_rng(1).choice(["Al", "Cr", "Ni"], len(atoms))
        values = sro.diffuse_scattering(atoms, radiation).at(sample_commensurate_hkl(7))
        assert values.mean() == pytest.approx(1, abs=0.02) and values.std() < 0.08


def test_pattern_is_rotation_invariant(alloy):
    atoms, hkl = run_annealing(alloy, 5).atoms, sample_commensurate_hkl(7)
    unrotated = sro.diffuse_scattering(atoms).at(hkl)
    atoms.rotate(50, (1, 2, 3), rotate_cell=True)
    atoms.rattle(0.08, seed=1)
    assert sro.diffuse_scattering(atoms[::-1]).at(hkl) == pytest.approx(unrotated, abs=1e-4)


@pytest.mark.slow
def test_smoothing_is_unbiased_and_error_matches_speckle(alloy):
    run, hkl = run_annealing(alloy, 6), np.array([[6, 0, 0], [6, 3, 0], [3, 3, 3], [4, 2, 1]]) / 6
    frames = [run.atoms.copy() for _ in run.irun(1500)]
    waves = np.exp(2j * np.pi * (hkl @ np.array(CUBIC_ROTATIONS)) @ run.atoms.positions.T / LATTICE_CONSTANT)
    expected = (np.abs(waves @ np.array([atoms.numbers - 27.5 for atoms in frames]).T) ** 2).mean(axis=(0, 2)) / (
        864 / 4
    )
    frames = frames[::20]
    assert sro.diffuse_scattering(frames).at(hkl) == pytest.approx(expected, rel=0.08)
    patterns = [sro.diffuse_scattering(atoms, smooth=8) for atoms in frames[:20]]
    standard_deviation = np.std([pattern.at(hkl) for pattern in patterns], axis=0, ddof=1)
    assert np.mean([pattern.error(hkl) for pattern in patterns], axis=0) == pytest.approx(standard_deviation, rel=0.45)
    assert sro.diffuse_scattering(frames[:1] * 9, smooth=8).error(hkl) == pytest.approx(patterns[0].error(hkl), rel=0.3)


def test_pattern_of_run_averages_snapshots(alloy):
    run = run_annealing(alloy, 6, sweeps=200)
    pattern = sro.diffuse_scattering(run)
    assert "frames" in pattern.description[1]
    assert pattern.error([1, 0, 0]) < sro.diffuse_scattering(run.atoms).error([1, 0, 0])
    # The mean of the pattern times a cosine is that vector's alpha.
    hkl = np.indices((12,) * 3).reshape(3, -1).T / 6
    alpha = np.mean(pattern.at(hkl) * np.cos(np.pi * (hkl[:, 0] + hkl[:, 1])))
    assert alpha == pytest.approx(run.result.order["Co-Ni"][0], abs=0.008)


def test_smoothed_displacements_match_direct_sum(alloy):
    """The displacements are a static size effect plus uncorrelated thermal noise."""
    frames, rng, bonds = [], np.random.default_rng(0), sro.find_shells(alloy("fcc", 5, "CoNi"), 1).neighbors
    for seed in range(20):
        atoms = alloy("fcc", 5, "CoNi", seed=seed)
        bond_vectors = (atoms.positions[:, None] - atoms.positions[bonds.reshape(500, 12)] + 2.5 * LATTICE_CONSTANT) % (
            5 * LATTICE_CONSTANT
        ) - 2.5 * LATTICE_CONSTANT
        size_displacements = np.einsum("nbx,nb->nx", bond_vectors, (atoms.numbers == 28)[bonds.reshape(500, 12)] - 0.5)
        atoms.positions += 0.005 * size_displacements + rng.normal(0, 0.07, (500, 3))
        frames.append(atoms)
    hkl = np.array([[1.6, 0.2, 0], [2.4, 0.2, 0], [1.4, 1.2, 0.6], [3.6, 0.4, 0.2]])
    expected = compute_symmetrized_sum(frames, hkl)
    assert sro.diffuse_scattering(frames, displacements=True).at(hkl) == pytest.approx(expected, rel=0.12)
    assert abs(expected[1] - expected[0]) > 0.5  # The size effect, on either side of 200.


def test_target_pattern_is_fourier_transform_of_alpha():
    target = sro.SROTarget("Cu85Al15", {"Al-Cu": {"110": -0.15, "200": 0.1, "330": -0.007, "411": 0.012}})
    hkl, expected = sample_commensurate_hkl(7), 1.0
    for label, alpha in target["Al-Cu"].items():
        star = np.unique(np.array([int(digit) for digit in label]) @ CUBIC_ROTATIONS, axis=0)
        expected += alpha * np.cos(np.pi * hkl @ star.T).sum(axis=1)
    assert sro.diffuse_scattering(target, "xray", lattice="fcc").at(hkl) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("lattice", ["fcc", "hcp"])
def test_ternary_pairs_are_weighted_by_contrast(alloy, lattice):
    target = sro.SROTarget("Co2CrNi", {"Co-Cr": -0.1, "Co-Ni": 0.05, "Cr-Ni": 0.12})
    atoms, hkl, fractions = alloy(lattice, 3, "CoNi"), sample_commensurate_hkl(5), target.composition
    bonds = np.vstack([atoms.get_distances(first, range(len(atoms)), mic=True, vector=True) for first in (0, 1)])
    bonds = bonds[np.isclose(np.linalg.norm(bonds, axis=1), sro.find_shells(atoms, 1).radii[0])]
    waves = np.cos(2 * np.pi * hkl @ np.linalg.inv(atoms.cell / 3).T @ bonds.T).sum(axis=1) / 2
    pairs = {
        (i, j): fractions[i] * fractions[j] * (SCATTERING_LENGTHS[i] - SCATTERING_LENGTHS[j]) ** 2
        for i, j in combinations(fractions, 2)
    }
    alpha = sum(weight * target[pair][0] for pair, weight in pairs.items()) / sum(pairs.values())
    pattern = sro.diffuse_scattering(target, lattice=atoms)
    assert pattern.at(hkl) == pytest.approx(1 + alpha * waves, abs=1e-6)
    assert pattern.laue([1, 0, 0]) == pytest.approx(sum(pairs.values()), rel=1e-6)


def test_scattering_factors_match_theory():
    lengths = np.array([0.0, 0.4, 0.8])
    xray, electron = (ScatteringFactors(["Cu", "Ni"], radiation)(lengths)[:, 0] for radiation in ("xray", "electron"))
    assert xray[0] == pytest.approx(29, abs=0.05)
    assert electron[1:] == pytest.approx(0.023934 * (29 - xray[1:]) / (lengths[1:] / 2) ** 2, rel=0.03)  # Mott-Bethe
    assert ScatteringFactors(["Cu", "Ni"], "neutron", {"Ni": -8.7})(lengths[1:2])[0] == pytest.approx([7.718, -8.7])


@pytest.mark.parametrize("smooth", [True, False])
def test_complex_scattering_length_matches_direct_sum(alloy, smooth, monkeypatch):
    monkeypatch.setitem(SCATTERING_LENGTHS, "Mg", 5.375)
    monkeypatch.setitem(SCATTERING_LENGTHS, "Gd", 6.5 - 13.82j)  # Sears (1992)
    atoms, hkl = alloy("fcc", 3, "Mg8Gd"), sample_commensurate_hkl(3)
    assert sro.diffuse_scattering(atoms, smooth=25 if smooth else False, symmetry=False).at(hkl) == pytest.approx(
        compute_direct_sum(atoms, hkl, atoms.cell / 3), abs=1e-4
    )
    atoms.set_cell([3 * LATTICE_CONSTANT] * 3, scale_atoms=True)
    atoms.rattle(0.01, seed=1)
    pattern = sro.diffuse_scattering(atoms, smooth=25 if smooth else False, displacements=True)
    assert pattern.at(hkl) == pytest.approx(compute_symmetrized_sum([atoms], hkl), rel=0.02 if smooth else 1e-9)
    assert pattern.laue([1, 0, 0]) == pytest.approx(8 / 81 * abs(6.5 - 13.82j - 5.375) ** 2)
    assert ScatteringFactors(["Mg", "Gd"], "neutron", {"Gd": 1 - 2j})(np.zeros(1))[0, 1] == 1 - 2j


def test_electron_pattern_has_no_ring_where_form_factors_cross(alloy):
    atoms, hkl = alloy("fcc", 5, "FeNi"), np.outer(np.linspace(1, 2.4, 1401), [3, 1, 1]) / 11**0.5
    atoms.rattle(0.05, seed=1)
    pattern = sro.diffuse_scattering(atoms, "electron", displacements=True, smooth=1)
    lengths = np.linalg.norm(hkl, axis=1) / pattern.cell[0, 0]
    factors, damping = (
        ScatteringFactors(["Fe", "Ni"], "electron")(lengths),
        np.exp(-((2 * np.pi * lengths * 0.05) ** 2)),
    )
    assert np.ptp(np.sign(factors[:, 0] - factors[:, 1])) == 2
    expected = (factors**2).mean(axis=1) - factors.mean(axis=1) ** 2 * damping  # Laue and thermal diffuse scattering
    assert pattern.at(hkl) * pattern.laue(hkl) == pytest.approx(expected, rel=0.1)
    assert pattern.at(hkl).max() < 0.1 and "<|f|^2>" in str(pattern)
    with pytest.warns(sro.SROWarning, match="occupancies alone"):
        assert sro.diffuse_scattering(atoms, "electron", smooth=1).at(hkl) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("options", [{}, {"smooth": False}, {"displacements": True}])
def test_pattern_is_independent_of_frame_order(alloy, options):
    frames, hkl = [alloy("fcc", 4, "CoCrNi2"), alloy("fcc", 5, "CoCr2Ni")[3:]], sample_commensurate_hkl(5, count=10)
    frames[0].symbols[::4] = "Co"
    frames[1].set_cell(frames[1].cell * 1.02, scale_atoms=True)
    for atoms in frames:
        atoms.rattle(0.03, seed=1)
    forward, backward = (sro.diffuse_scattering(frames[::step], "xray", **options) for step in (1, -1))
    assert forward.composition == backward.composition and forward.composition["X"] == 3 / 756
    assert forward.at(hkl) == pytest.approx(backward.at(hkl), rel=1e-4)


def test_sublattice_pattern_uses_sublattice_axes():
    oxide = bulk("NiO", "rocksalt", a=4.2, cubic=True).repeat(4)
    oxide.symbols[np.flatnonzero(oxide.symbols == "Ni")[::4]] = "Co"
    pattern = sro.diffuse_scattering(oxide, smooth=False, sites=["Co", "Ni"])
    assert pattern.at([1, 0, 0]) == pytest.approx(256 / 3) and "256 of the 512" in pattern.description[-1]


@pytest.mark.parametrize(
    ("text", "origin", "directions"),
    [
        ("hk0", [0, 0, 0], [[1, 0, 0], [0, 1, 0]]),
        ("(hhl)", [0, 0, 0], [[1, 1, 0], [0, 0, 1]]),
        ("h-h0.5", [0, 0, 0.5], [[1, -1, 0]]),
        ("h k 1/2", [0, 0, 0.5], [[1, 0, 0], [0, 1, 0]]),
        ("1+h+k, 1-h+k, -2k", [1, 1, 0], [[1, -1, 0], [1, 1, -2]]),
    ],
)
def test_parse_section_returns_origin_and_directions(text, origin, directions):
    parsed = parse_section(text)
    assert parsed[0].tolist() == origin and np.array([*parsed[1].values()]).tolist() == directions


def test_method_limitations_emit_warnings(alloy):
    with pytest.warns(sro.SROWarning, match="2 sites are too few"):
        pattern = sro.diffuse_scattering(bulk("NiAl", "cesiumchloride", a=2.88))
    assert pattern.at([[1, 0, 0], [1, 1, 0]]) == pytest.approx([2, 0], abs=1e-6)  # The direct sum.
    atoms = alloy("fcc", 4, "CoNi")
    with pytest.warns(sro.SROWarning, match="1/2.311"):
        assert sro.diffuse_scattering(atoms, "electron").warnings
    with pytest.warns(sro.SROWarning, match="exactly on their sites"):
        displaced = sro.diffuse_scattering(atoms, displacements=True, smooth=6)
    assert displaced.at([1, 0, 0]) == pytest.approx(sro.diffuse_scattering(atoms, smooth=6).at([1, 0, 0]), abs=1e-5)


def test_invalid_input_is_rejected(alloy):
    atoms, target = alloy("fcc", 3, "CoNi"), sro.SROTarget("CoNi", {"Co-Ni": -0.1})
    liquid = atoms.copy()
    liquid.rattle(0.9, seed=1)
    for source, options, message in [
        (atoms, {"radiation": "light"}, "neutron, xray, electron"),
        (atoms, {"smooth": -1}, "above zero"),
        (atoms, {"smooth": 500}, "limit"),
        (atoms, {"factors": {"Fe": 1}}, "alloy contains"),
        (atoms, {"factors": {"Co": 1, "Ni": 1}}, "no contrast"),
        (atoms, {"lattice": "fcc"}, "for a target"),
        (alloy("fcc", 3, "NiPo"), {}, "no neutron scattering factor of Po"),
        (alloy("fcc", 3, "Ni"), {}, "Pure Ni"),
        (liquid, {}, "no crystal"),
        ([], {}, "no frame"),
        ([atoms, alloy("bcc", 4, "CoNi")], {}, "Frame 1"),
        ([atoms, alloy("fcc", 3, "CrNi")], {}, "Frame 1"),
        ("cell.xyz", {}, "iread"),
        (target, {}, "has no lattice"),
        (target, {"lattice": "fcc", "displacements": True}, "no displacements"),
    ]:
        with pytest.raises(sro.InputError, match=message):
            sro.diffuse_scattering(source, **options)
    pattern = sro.diffuse_scattering(target, lattice="fcc")
    for wave in ([1, 0], "100", [1, 0, np.nan], []):
        with pytest.raises(sro.InputError, match="Miller"):
            pattern.at(wave)
    with pytest.raises(sro.InputError, match="limit is 1000"):
        pattern.at([[0, 0, 0], [1e300, 0, 0]])
    with pytest.raises(sro.InputError, match="valid up to 2"):
        sro.diffuse_scattering(target, "xray", lattice="fcc").section(extent=30)
    for name in ("hkl", "100", "hk", "h+k,h+k,0", "h,k,1/0", "h,,k", "xy0"):
        with pytest.raises(sro.InputError, match="Cannot read the section"):
            pattern.section(name)
    for options in ({"extent": 0}, {"extent": (1, 2, 3)}, {"points": 1}, {"points": 5000}, {"extent": 1e300}):
        with pytest.raises(sro.InputError):
            pattern.section(**options)
