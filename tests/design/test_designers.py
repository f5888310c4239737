"""Behavior common to all designers, on realistic input structures."""

import io
import subprocess
import sys
from collections import Counter
from functools import partial

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111
from ase.constraints import FixAtoms
from ase.neighborlist import neighbor_list

import sroase as sro

TARGET = sro.SROTarget("CoCrNi", {"Co-Cr": [-0.2, 0.1], "Cr-Ni": 0.1})
DESIGNERS = {
    "armc": sro.ARMCDesigner,
    "fixed temperature": partial(sro.ARMCDesigner, temperature=1e-6),
    "gradient": sro.GradientDesigner,
}


@pytest.fixture(params=DESIGNERS)
def designer(request):
    return DESIGNERS[request.param]


def build_fcc(repeat=6):
    return bulk("Ni", a=3.56, cubic=True).repeat(repeat)


def assert_meets_target(atoms, target, cutoffs=(3.0, 3.9), tol=1e-3):
    """Check the targeted alpha against a bond count from ASE's neighbor list."""
    i, j, distance = neighbor_list("ijd", atoms, cutoffs[-1])
    symbols, shells = np.array(atoms.get_chemical_symbols()), np.searchsorted(cutoffs, distance)
    for pair, shell, expected in target.entries():
        first, second = pair.split("-")
        centers, ends = symbols[i[shells == shell]] == first, symbols[j[shells == shell]] == second
        assert abs(1 - ends[centers].mean() / ends.mean() - expected) <= tol


def test_designer_changes_only_species(designer):
    atoms = build_fcc()
    atoms.rattle(0.02, seed=1)
    atoms.translate([-9, 0, 30])
    atoms.set_constraint(FixAtoms([0, 5]))
    atoms.set_velocities(atoms.positions / 100)
    atoms.new_array("grain", np.arange(len(atoms)))
    atoms.info["note"] = "mine"
    original = atoms.copy()
    design = designer(atoms, TARGET, seed=1)
    assert design.run(tol=1e-3) is True and design.atoms is atoms
    assert Counter(atoms.symbols) == {"Co": 288, "Cr": 288, "Ni": 288}
    assert_meets_target(atoms, TARGET)
    assert atoms.arrays.keys() == original.arrays.keys()
    assert all(
        np.array_equal(atoms.arrays[name], original.arrays[name])
        for name in original.arrays.keys() - {"numbers", "momenta"}
    )
    assert np.array_equal(atoms.cell, original.cell) and atoms.info["note"] == "mine"
    assert atoms.constraints[0].index.tolist() == [0, 5]


@pytest.mark.parametrize("has_mass_array", [False, True])
def test_design_conserves_kinetic_energy_of_each_site(designer, has_mass_array):
    atoms = build_fcc(3)
    if has_mass_array:
        atoms.set_masses(atoms.get_masses())
    atoms.set_velocities(np.random.default_rng(1).normal(size=(len(atoms), 3)))
    expected = atoms.get_velocities() * np.sqrt(atoms.get_masses())[:, None]
    list(designer(atoms, sro.SROTarget("AlW", {"Al-W": -0.1}), seed=1).irun(tol=0.01))
    assert np.unique(atoms.get_masses()) == pytest.approx([26.98, 183.84], abs=0.01)
    assert atoms.get_velocities() * np.sqrt(atoms.get_masses())[:, None] == pytest.approx(expected)


def test_result_and_record_match_structure(designer):
    design = designer(build_fcc(), TARGET, seed=7)
    design.run()
    result, record, order = design.result, design.atoms.info["sro_design"], sro.warren_cowley(design.atoms)
    assert result.error == np.nanmax(np.abs(order.alpha - TARGET.alpha)) == design.history[-1]["error"]
    assert result.as_dict()["alpha"] == record["alpha"] == order.as_dict()["alpha"]
    assert (record["seed"], record["version"], record["target"]) == (7, sro.__version__, TARGET.as_dict())
    assert str(result).startswith("Converged") and f"{order['Co-Cr'][0]:.4f}" in str(result)


def test_seed_reproduces_run_and_irun(designer):
    first = designer(build_fcc(), TARGET)
    first.run()
    other_order = sro.SROTarget({"Ni": 1, "Cr": 1, "Co": 1}, {"Ni-Cr": 0.1, "Cr-Co": [-0.2, 0.1]})
    repeated, other = (
        designer(build_fcc(), other_order, seed=first.seed),
        designer(build_fcc(), TARGET, seed=first.seed + 1),
    )
    repeated.run(steps=1)
    list(repeated.irun())
    other.run()
    assert repeated.atoms == first.atoms != other.atoms


def test_irun_updates_observers_log_and_trajectory(designer, tmp_path):
    atoms, log, observed_frames = build_fcc(), io.StringIO(), []
    design = designer(atoms, TARGET, seed=1, logfile=log, trajectory=tmp_path / "design.traj")
    design.attach(lambda: observed_frames.append(atoms.copy()), interval=2)
    flags = list(design.irun(tol=2e-3))
    frames = ase.io.read(tmp_path / "design.traj", ":")
    assert flags[0] is False and flags[-1] is True
    assert len(flags) == len(frames) == len(design.history) == design.nsteps + 1 == log.getvalue().count("\n") - 1
    assert observed_frames == frames[::2] and frames[-1] == atoms


def test_step_limit_is_reported_and_run_resumes(designer, tmp_path):
    design = designer(build_fcc(8), TARGET, seed=1, logfile=tmp_path / "log")
    assert not design.run(tol=1e-9, steps=1) and design.nsteps == 1
    assert "stopped" in str(design.result)
    assert design.run(tol=0.02) and design.run(tol=1e-3)
    assert_meets_target(design.atoms, TARGET)
    assert (tmp_path / "log").read_text().count("\n") == design.nsteps + 2


def test_interrupt_within_step_retains_best_structure(designer, monkeypatch):
    from sroase.models.bonds import pair_sampler

    design, calls = designer(build_fcc(10), sro.SROTarget("CuNi", {"Cu-Ni": 0.6}), seed=1), iter(range(10**6))

    def get_alpha_or_interrupt(sampler):
        if design.nsteps == 2 and next(calls) == 0:
            raise KeyboardInterrupt
        return original_property.fget(sampler)

    original_property = pair_sampler.PairMetropolisSampler.alpha
    monkeypatch.setattr(pair_sampler.PairMetropolisSampler, "alpha", property(get_alpha_or_interrupt))
    with pytest.raises(KeyboardInterrupt):
        design.run()
    error = abs(sro.warren_cowley(design.atoms, 1)["Cu-Ni"][0] - 0.6)
    assert error == min(step["error"] for step in design.history) < design.history[0]["error"]
    assert Counter(design.atoms.symbols) == {"Cu": 2000, "Ni": 2000}
    assert design.run(tol=0.1)


def test_kernel_calls_are_short_enough_to_interrupt(monkeypatch):
    """Python handles signals only between kernel calls, which visit about 10^8 neighbors per second."""
    from sroase.models.bonds import pair_sampler

    draws = []
    monkeypatch.setattr(pair_sampler.kernels, "sample", lambda *arguments: draws.append(arguments[-1]) or (0, 0))
    sampler = sro.ARMCDesigner(build_fcc(2), sro.SROTarget.random("CuNi", 8))._search.sampler
    sampler.sample(np.zeros((8, 2, 2)), 10**7)
    assert sum(draws) == 2 * 10**7 and max(draws) * 2 * 140 < 3e7


def test_designer_fills_cation_sublattice_of_oxide(designer):
    oxide = bulk("MgO", "rocksalt", a=4.2, cubic=True).repeat(5)
    oxygen, target = oxide.symbols == "O", sro.SROTarget("MgCoNiCuZn", {"Cu-Zn": -0.25, "Co-Ni": 0.2})
    with pytest.raises(sro.InputError, match="O included.*sites"):
        designer(oxide, target)
    design = designer(oxide, target, sites="Mg", seed=1)
    assert design.run()
    assert np.array_equal(oxide.symbols == "O", oxygen) and design.result.order.alpha.max() <= 1
    assert_meets_target(oxide[~oxygen], target, cutoffs=(3.5,))


def test_anions_are_replaced_only_on_request():
    oxide = bulk("MgO", "rocksalt", a=4.2, cubic=True).repeat(2)
    for build in (
        lambda: sro.sqs("MgNi", oxide),
        lambda: sro.training_set(oxide, "MgNi", len, count=1, executor=1),
        lambda: sro.ClosedLoop(oxide, "MgNi", {len: "max"}, executor=1),
    ):
        with pytest.raises(sro.InputError, match="O included.*sites='Mg,O'"):
            build()
    sro.ARMCDesigner(oxide, sro.SROTarget.random("MgNi", 1), sites="Mg,O", seed=1).run()
    assert Counter(oxide.symbols) == {"Mg": 32, "Ni": 32}


def test_designer_rejects_target_measured_on_other_lattice(designer):
    source = build_fcc(3)
    source.symbols = np.random.default_rng(1).permutation(["Cu", "Ni"] * 54)
    with pytest.raises(sro.InputError, match=r"shells of \[12, 6\].*has \[8, 6\]"):
        designer(sro.build_lattice("bcc", 4, "CuNi"), sro.SROTarget.from_atoms(source, 2))


def test_designer_treats_vacancies_as_species(designer, tmp_path):
    atoms, target = build_fcc(), sro.SROTarget({"Ni": 5, "Al": 2, "Va": 1}, {"Al-X": -0.25})
    assert designer(atoms, target, seed=1).run()
    assert_meets_target(atoms, target)
    sro.write(tmp_path / "POSCAR", atoms)
    assert Counter(sro.read(tmp_path / "POSCAR").symbols) == {"Ni": 540, "Al": 216}


def build_grain_boundary():
    """Return two fcc grains joined by a Sigma 5 (310) tilt boundary."""
    block, side, grains = build_fcc((14, 14, 3)), 3.56 * 10**0.5 * 1.5, []
    block.positions[:, :2] -= 7 * 3.56
    for sign, start in ((1, -1e-6), (-1, 0.7)):
        grain = block.copy()
        grain.rotate(sign * np.degrees(np.arctan(1 / 3)), "z")
        x, y = sign * grain.positions[:, 0], grain.positions[:, 1] + 1e-6
        grains.append(grain[(start <= x) & (x < side) & (y >= 0) & (y < side)])
    return Atoms(grains[0] + grains[1], cell=[2 * side, side, 3 * 3.56], pbc=[False, True, True])


def build_screw_dislocation():
    atoms = fcc111("Ni", (3, 14, 14), a=3.56, orthogonal=True, vacuum=6)
    y, z = (atoms.positions - atoms.positions.mean(axis=0) - 0.3)[:, 1:].T
    atoms.positions[:, 0] += 3.56 / 2**0.5 * np.arctan2(z, y) / (2 * np.pi)
    atoms.pbc = [True, False, False]
    return atoms


@pytest.mark.filterwarnings("ignore:Shell 2 is much broader", "ignore:.*lattice")
@pytest.mark.parametrize(
    "build", [lambda: fcc111("Ni", (10, 10, 5), a=3.56, vacuum=6), build_grain_boundary, build_screw_dislocation]
)
def test_designer_supports_nonuniform_coordination(designer, build):
    atoms = build()
    design = designer(atoms, TARGET, seed=1)
    assert design.run(tol=2e-3) and not design.shells.uniform
    assert np.median(design.shells.degrees(), axis=0).tolist() == [12, 6]
    assert_meets_target(atoms, TARGET, design.shells.cutoffs, tol=2e-3)


def test_pinned_sites_retain_species_and_count_in_composition(designer):
    atoms = build_fcc()
    plane = atoms.positions[:, 2] < 1
    atoms.symbols[plane] = "Cr"
    assert designer(atoms, TARGET, pinned=plane, seed=1).run()
    assert set(atoms.symbols[plane]) == {"Cr"} and Counter(atoms.symbols)["Cr"] == 288
    assert_meets_target(atoms, TARGET)


def test_large_permuted_cell_preserves_pinned_and_spectator_sites():
    atoms = build_fcc(24)
    atoms = atoms[np.random.default_rng(0).permutation(len(atoms))]
    plane, spectators = atoms.positions[:, 2] < 1, atoms.positions[:, 2] > 83
    atoms.symbols[plane], atoms.symbols[spectators] = "Cr", "Al"
    design = sro.ARMCDesigner(atoms, TARGET, sites=~spectators, pinned=plane, sweeps=15, seed=1)
    assert design.run() and (np.diff(design.shells.sites) < 0).any()
    assert set(atoms.symbols[plane]) == {"Cr"} and np.array_equal(atoms.symbols == "Al", spectators)
    assert np.array_equal(sro.warren_cowley(atoms, sites=~spectators).alpha, design.result.order.alpha)


def test_fully_pinned_cell_is_unconverged_and_unchanged(designer):
    atoms = build_fcc(3)
    atoms.symbols = ["Co", "Cr", "Ni"] * 36
    original = atoms.copy()
    assert not designer(atoms, TARGET, pinned=range(108), seed=1).run()
    assert atoms == original


def build_rocksalt(mixture, anion="O"):
    core = pytest.importorskip("pymatgen.core")
    return core.Structure.from_spacegroup("Fm-3m", core.Lattice.cubic(4.2), [mixture, anion], [[0, 0, 0], [0.5] * 3])


def test_partial_occupancies_define_sites_and_composition(designer):
    structure = build_rocksalt({"Mg2+": 0.5, "Ni2+": 0.25}) * 5
    target = sro.SROTarget(structure, {"Mg-X": -0.12, "Ni-X": 0.2})
    with pytest.raises(sro.InputError, match="partly occupied"):
        sro.warren_cowley(structure)
    design = designer(structure, target, seed=1)
    assert design.run() and not structure.is_ordered and "occupancy" not in design.atoms.info
    assert Counter(design.atoms.symbols) == {"O": 500, "Mg": 250, "Ni": 125, "X": 125}
    assert_meets_target(design.atoms[design.atoms.numbers != 8], target, cutoffs=(3.5,))


def test_two_mixed_sublattices_are_designed_sequentially():
    structure = build_rocksalt({"Mg": 0.75, "Ni": 0.25}, {"O": 0.75, "S": 0.25}) * 4
    cations, anions = sro.SROTarget.random("Mg3Ni", 1), sro.SROTarget.random("O3S", 1)
    with pytest.raises(sro.InputError, match="several mixed sublattices"):
        sro.ARMCDesigner(structure, cations)
    first = sro.ARMCDesigner(structure, cations, sites="Mg", seed=1)
    assert first.run() and sro.ARMCDesigner(first.atoms, anions, seed=1).run()
    assert Counter(first.atoms.symbols) == {"Mg": 192, "Ni": 64, "O": 192, "S": 64}


def test_pymatgen_site_properties_are_preserved():
    structure = build_rocksalt("Mg") * 2
    is_movable = [[index > 0, index > 1, index > 0] for index in range(64)]
    structure.add_site_property("selective_dynamics", is_movable).add_site_property("magmom", [0.5] * 64)
    structure.add_site_property("ragged", [[0] * index for index in range(64)])
    design = sro.ARMCDesigner(structure, sro.SROTarget.random("MgNi", 1), sites="Mg", seed=1)
    forces = np.ones((64, 3))
    for constraint in design.atoms.constraints:
        constraint.adjust_forces(design.atoms, forces)
    np.testing.assert_allclose(forces, is_movable, atol=1e-12)
    assert design.run() and (design.atoms.get_initial_magnetic_moments() == 0.5).all()


@pytest.mark.parametrize("mixture", ["Mg", {"Mg": 0.5, "Ni": 0.5}])
def test_design_clears_cif_occupancies(mixture, tmp_path):
    build_rocksalt(mixture).to(str(tmp_path / "in.cif"))
    atoms = ase.io.read(tmp_path / "in.cif").repeat(2)
    assert sro.ARMCDesigner(atoms, sro.SROTarget.random("MgNi", 1), sites=atoms.numbers != 8, seed=1).run()
    ase.io.write(tmp_path / "out.cif", atoms)
    repeated = sro.read(tmp_path / "out.cif")
    assert Counter(repeated.symbols) == {"Mg": 16, "Ni": 16, "O": 32} and "occupancy" not in repeated.info


@pytest.mark.parametrize(
    ("atoms", "target", "options", "message"),
    [
        (Atoms("Ni3"), TARGET, {}, "no cell"),
        (build_fcc(2) + build_fcc(1)[:1], TARGET, {}, "overlap"),
        (build_fcc(2), {"Co-Cr": 0.1}, {}, "must be an SROTarget"),
        (bulk("Ni"), TARGET, {}, "rounds to no atom"),
        (build_fcc(2), TARGET, {"seed": -1}, "seed"),
        (build_fcc(2), TARGET, {"pinned": range(20)}, "Pin fewer"),
        (bulk("Cu").repeat(3), TARGET, {"pinned": [0]}, "has Cu"),
        (build_fcc(2), TARGET, {"trajectory": "missing/directory/design.traj"}, "Cannot write"),
    ],
)
def test_designer_rejects_invalid_input_without_changing_atoms(designer, atoms, target, options, message):
    original = atoms.copy()
    with pytest.raises(sro.InputError, match=message):
        designer(atoms, target, **options)
    assert atoms == original


@pytest.mark.parametrize("options", [{"tol": np.nan}, {"tol": -1}, {"steps": -1}])
def test_run_rejects_invalid_arguments(designer, options):
    with pytest.raises(sro.InputError, match=next(iter(options))):
        designer(build_fcc(2), TARGET).run(**options)


def test_armc_does_not_import_torch_matplotlib_or_scipy_optimize():
    script = """
import sys, sroase as sro
target = sro.SROTarget("CuNi", {"Cu-Ni": 0.1})
assert sro.ARMCDesigner(sro.build_lattice("fcc", 5, target.composition), target, seed=1).run()
assert not {"torch", "matplotlib", "scipy.optimize"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
