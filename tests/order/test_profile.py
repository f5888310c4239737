"""Spatial profiles, compared with ASE's neighbor list and with cells of known order."""

import csv
import json
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import bulk, fcc100, fcc111
from ase.cluster import Octahedron
from ase.neighborlist import neighbor_list
from scipy.spatial import KDTree

import sroase as sro
from sroase.order.profile import ProfileObserver

LATTICE_CONSTANT = 3.56
CU_FRACTIONS = np.array([0.95, 0.5, 0.25, 0.1, 0.1, 0.1, 0.1, 0.1, 0.05, 0.7])  # the Cu fraction of each layer


def make_segregated_slab(size=12, seed=0):
    """Return a slab with independently occupied sites, which has segregation but no order."""
    slab = fcc100("Ni", (size, size, len(CU_FRACTIONS)), a=LATTICE_CONSTANT, vacuum=7)
    slab.arrays["layer"] = len(CU_FRACTIONS) - slab.get_tags()
    slab.info.clear()
    slab.symbols[np.random.default_rng(seed).random(len(slab)) < CU_FRACTIONS[slab.arrays["layer"]]] = "Cu"
    return slab


def compute_reference_alpha(atoms, mask, first, second, low=0.0, high=3.0):
    i, j, distance = neighbor_list("ijd", atoms, high)
    is_selected = mask[i] & (distance > low)
    starts, ends = (atoms.symbols == first)[i[is_selected]], (atoms.symbols == second)[j[is_selected]]
    return 1 - (starts & ends).sum() * len(starts) / (starts.sum() * ends.sum())


def test_where_counts_bonds_starting_on_selected_atoms(alloy):
    atoms = alloy("fcc", 3, "Co2CrNi", a=LATTICE_CONSTANT)
    mask = atoms.positions[:, 0] < 4
    order = sro.warren_cowley(atoms, 2, where=mask)
    for pair in [("Co", "Cr"), ("Cr", "Co"), ("Ni", "Ni")]:
        expected = [compute_reference_alpha(atoms, mask, *pair), compute_reference_alpha(atoms, mask, *pair, 3.0, 3.9)]
        for label in (pair, "-".join(pair), "".join(pair), " ".join(pair).lower()):
            assert order[label] == pytest.approx(expected)
        assert order.as_dict()["alpha"]["-".join(pair)] == pytest.approx(expected)
    assert sum(order.composition.values()) == mask.sum() and "Cr-Co" in str(order)
    assert sro.warren_cowley(atoms, where=range(len(atoms))).alpha == pytest.approx(sro.warren_cowley(atoms).alpha)
    with pytest.raises(sro.InputError, match="selects no atom"):
        sro.warren_cowley(atoms, where=mask & False)
    with pytest.raises(sro.InputError, match="where has 3 entries"):
        sro.warren_cowley(atoms, where=[True] * 3)


def test_layers_are_detected_with_thermal_noise_and_wrapping():
    slab = make_segregated_slab(6)
    masks = [slab.arrays["layer"] == layer for layer in range(len(CU_FRACTIONS))]
    fractions = [(slab.symbols[mask] == "Cu").mean() for mask in masks]
    result = sro.profile(slab, "z", 1)
    assert result.bins == pytest.approx(7 + LATTICE_CONSTANT / 2 * np.arange(len(CU_FRACTIONS)))
    assert result["Ni-Cu"][1, 0] == pytest.approx(compute_reference_alpha(slab, masks[1], "Ni", "Cu"))
    assert not result.error("Cu-Ni")[1].any()
    for by in ("layer", slab.arrays["layer"] * 0.5, [f"layer {layer}" for layer in slab.arrays["layer"]]):
        np.testing.assert_allclose(sro.profile(slab, by, 1).alpha, result.alpha)
    slab.rattle(0.15, seed=1)
    assert sro.profile(slab, "z", 1).fraction["Cu"] == pytest.approx(fractions)
    slab.pbc = True
    slab.translate([0, 0, -7 - 2 * LATTICE_CONSTANT])
    slab.wrap()
    assert sro.profile(slab, "z", 1).fraction["Cu"] == pytest.approx(np.roll(fractions, -4))


def test_layers_track_drift_and_cell_expansion():
    frames = [make_segregated_slab(4) for _ in range(12)]
    for step, frame in enumerate(frames):
        frame.pbc = True
        frame.translate([0, 0, 0.3 * step])
        frame.set_cell(frame.cell * (1 + 0.002 * step), scale_atoms=True)
    assert sro.profile(frames).fraction["Cu"] == pytest.approx(sro.profile(frames[0]).fraction["Cu"])


def test_bins_use_fixed_width_if_requested_or_not_layered(alloy):
    atoms = alloy("fcc", 4, "CuNi", a=LATTICE_CONSTANT)
    assert sro.profile(atoms, "x", width=LATTICE_CONSTANT).atoms.tolist() == [64] * 4
    assert sro.profile(atoms, atoms.positions[:, 0], width=LATTICE_CONSTANT).bins == pytest.approx(
        LATTICE_CONSTANT * (np.arange(4) + 0.25)
    )
    particle = Octahedron("Ni", 9, 3)
    particle.rotate(37, (1, 2, 3))
    result = sro.profile(particle, "y")
    assert result.atoms.sum() == len(particle) and np.diff(result.bins) == pytest.approx(1.75, abs=0.5)
    skewed = fcc111("Ni", (5, 4, 3), vacuum=6)
    assert sro.profile(skewed, "x").atoms.tolist() == [4] * 15


def test_segregation_alone_gives_no_local_order():
    slab = make_segregated_slab(40)
    with pytest.warns(sro.SROWarning, match="counts that segregation as order"):
        order = sro.warren_cowley(slab, 1)
    assert order["Cu-Ni"] > 0.15 and order.warnings
    for by in ("z", "defect", "region"):
        assert np.abs(sro.profile(slab, by, 1)["Cu-Ni"]).max() < 0.04
    local = sro.per_atom_alpha(slab, order)["alpha1_Cu_Ni"]
    assert np.abs(np.bincount(slab.arrays["layer"], local) / 1600).max() < 0.04
    result = sro.profile(slab, "region")
    assert result.bins.tolist() == ["interior", "near", "surface"]
    assert result.fraction["Cu"] == pytest.approx([0.1, 0.225, 0.825], abs=0.02)


def test_segregated_particle_has_no_radial_order():
    particle, rng = Octahedron("Ni", 15, 5), np.random.default_rng(1)
    outer = KDTree(particle.positions).query_ball_point(particle.positions, 3.0, return_length=True) < 13
    frames = [particle.copy() for _ in range(20)]
    for frame in frames:
        frame.symbols[rng.random(len(particle)) < np.where(outer, 0.8, 0.2)] = "Cu"
    result = sro.profile(frames, "radius", 1)
    assert result.fraction["Cu"][[2, -1]] == pytest.approx([0.2, 0.8], abs=0.04)
    assert np.abs(result["Cu-Ni"][result.atoms > 100]).max() < 0.025


def test_order_is_detected_below_segregated_surface():
    slab = bulk("Ni", a=LATTICE_CONSTANT, cubic=True)
    slab.symbols = "Cu2Ni2"  # L1_0, with its pure planes perpendicular to the surface
    slab = slab.repeat((6, 6, 6))
    slab.center(vacuum=7, axis=2)
    slab.symbols[slab.positions[:, 2] < 7.1] = "Cu"
    result = sro.profile(slab, "region")
    assert result["Cu-Ni"][0] == pytest.approx([-1 / 3, 1])


def test_errors_match_standard_deviation_of_correlated_trajectories():
    def generate_frames(seed):
        rng, slab = np.random.default_rng(seed), make_segregated_slab(4, seed)
        probability = CU_FRACTIONS[slab.arrays["layer"]]
        for _ in range(100):
            is_resampled = rng.random(len(slab)) < 0.3
            slab.numbers[is_resampled] = np.where(rng.random(len(slab)) < probability, 29, 28)[is_resampled]
            yield slab

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sroase.order.profile._MIN_INDEPENDENT_SAMPLES", 0)
        runs = [sro.profile(generate_frames(seed), "z", 1) for seed in range(10)]
    z_scores = [(run.fraction["Cu"] - CU_FRACTIONS) / run.fraction_error["Cu"] for run in runs]
    assert 0.8 < np.std(z_scores) < 1.35
    alpha = np.array([run["Cu-Ni"][1:3] for run in runs])
    errors = np.array([run.error("Cu-Ni")[1:3] for run in runs])
    assert 0.6 < np.sqrt(alpha.var(axis=0, ddof=1).mean() / (errors**2).mean()) < 1.5


def test_short_trajectory_warns_and_accepts_new_species():
    pure, mixed = make_segregated_slab(4), make_segregated_slab(4)
    pure.symbols = ["Ni"] * len(pure)
    with pytest.warns(sro.SROWarning, match="independent samples"):
        result = sro.profile([pure, mixed])
    assert result.fraction["Cu"] == pytest.approx(sro.profile(mixed).fraction["Cu"] / 2) and result.warnings
    np.testing.assert_allclose(sro.profile([pure, mixed], discard=1).alpha, sro.profile(mixed).alpha)


def test_observer_uses_precomputed_shells(alloy):
    atoms = alloy("fcc", 4, "CuNi", a=LATTICE_CONSTANT)
    run = sro.MonteCarlo(atoms, 900, calc=sro.NIMMCalculator({"Cu-Ni": 0.03}), seed=1)
    observer = ProfileObserver(np.zeros(len(atoms), int), sro.find_shells(atoms, 1))
    run.attach(observer)
    run.run(200)
    result, order = observer.result(), run.result.order
    assert result["Cu-Ni"][0, 0] == pytest.approx(order["Cu-Ni"][0], abs=0.003)
    assert result.error("Cu-Ni")[0, 0] == pytest.approx(order.error("Cu-Ni")[0], rel=0.4)


def test_fractions_are_normalized_per_sublattice():
    oxide, rng = bulk("MgO", "rocksalt", a=4.2, cubic=True).repeat(3), np.random.default_rng(0)
    oxide.symbols = [rng.choice(["Mg", "Ni"] if symbol == "Mg" else ["O", "F"]) for symbol in oxide.symbols]
    low = oxide.positions[:, 2] < 5
    result = sro.profile(oxide, low)
    assert result.fraction["Mg"] + result.fraction["Ni"] == pytest.approx([1, 1])
    assert result["Ni-O"][1] == pytest.approx(sro.warren_cowley(oxide, where=low)["Ni-O"])
    assert sro.warren_cowley(oxide, where=low | True).alpha == pytest.approx(sro.warren_cowley(oxide).alpha)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "depth"}, "Choose from x, y, z"),
        ({"by": [1, 2]}, "one label per atom"),
        ({"by": np.full(32, np.nan)}, "NaN"),
        ({"by": "defect"}, "no defect"),
        ({"by": ["a"] * 32, "width": 1}, "numeric labels"),
        ({"width": 1e-9}, "larger width"),
        ({"width": 0}, "above zero"),
        ({"discard": 1}, "leaves none"),
    ],
)
def test_invalid_input_is_rejected(alloy, options, message):
    with pytest.raises(sro.InputError, match=message):
        sro.profile(alloy("fcc", 2, "CuNi"), **options)


def test_analyze_writes_and_plots_profile(cli):
    ase.io.write("md.extxyz", [make_segregated_slab(4, seed) for seed in range(3)])
    status, out, _ = cli("analyze", "md.extxyz", "--profile", "z", "--csv", "p.csv", "--plot", "p.svg")
    rows = list(csv.DictReader(Path("p.csv").read_text().splitlines()))
    fractions = np.mean(
        [(make_segregated_slab(4, seed).symbols == "Cu").reshape(-1, 16) for seed in range(3)], axis=(0, 2)
    )
    assert status == 0 and "Wrote p.csv\nWrote p.svg" in out and Path("p.svg").stat().st_size > 1000
    assert [float(row["Cu"]) for row in rows] == pytest.approx(fractions)
    assert float(rows[1]["Cu error"]) > 0 and float(rows[1]["Ni-Cu 2 error"]) > 0
    data = json.loads(cli("analyze", "md.extxyz", "--profile", "layer", "--json")[1])["profile"]
    assert data["bins"] == list(range(10)) and data["fraction"]["Cu"] == pytest.approx(fractions)
    assert cli("analyze", "md.extxyz", "--bin-width", 2)[0] == 2


def test_analyze_reports_regions_only_with_defects(cli, alloy):
    make_segregated_slab().write("slab.extxyz")
    status, out, err = cli("analyze", "slab.extxyz", "-o", "out.extxyz")
    assert status == 0 and "segregation" in err
    assert ["region", "interior", "near", "surface"] in [line.split() for line in out.splitlines()]
    arrays = ase.io.read("out.extxyz").arrays
    outer = np.isin(arrays["layer"], (0, 9))
    assert np.array_equal(arrays["region_kind"] == "surface", outer)
    assert np.array_equal(arrays["region_code"] == 4, outer)
    assert arrays["defect_distance"][arrays["layer"] == 2] == pytest.approx(LATTICE_CONSTANT)
    crystal = alloy("fcc", 4, "CuNi")
    crystal.rattle(0.12)
    crystal.write("bulk.extxyz")
    assert "regions" not in json.loads(cli("analyze", "bulk.extxyz", "--json")[1])
