"""Annealing of cells with surfaces and grain boundaries, in the canonical and the semi-grand-canonical ensemble."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from ase.build import add_adsorbate, fcc100, fcc111
from ase.constraints import FixAtoms, FixCartesian

import sroase as sro
from sroase.lattice.local_structure import FCC, OTHER
from sroase.sampling.reservoir import describe_composition_errors

pytestmark = pytest.mark.filterwarnings("ignore::sroase.SROWarning")
DATA = Path(__file__).parents[1] / "data"
CASES = json.loads((DATA / "anneal/defects.json").read_text())


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_segregation_matches_lammps_reference(name):
    case, atoms = CASES[name], sro.read(DATA / f"anneal/{name}.extxyz")
    calc = case["potential"] if isinstance(case["potential"], str) else sro.LAMMPS(**case["potential"])
    run = sro.MonteCarloMD(atoms, case["temperature_K"], calc=calc, expand=False, seed=1)
    run.run(600)
    for symbol, expected_fractions in case["fraction"].items():
        for group in case["compare"]:
            fraction = run.result.occupancy[symbol][atoms.arrays["group"] == group].mean()
            print(
                name,
                symbol,
                group,
                f"{fraction:.3f} for {expected_fractions[group]:.3f} +/- {case['stderr'][symbol][group]:.3f}",
            )
            assert abs(fraction - expected_fractions[group]) < 0.02 + 2 * case["stderr"][symbol][group]


def test_anneal_separates_segregation_from_order_in_slab(cli):
    command = f"anneal {DATA / 'anneal/slab.vasp'} --potential Onat2014 --temperature 800 --seed 1 --json --sweeps 60"
    status, out, err = cli(*command.split(), "--profile", "z", "--csv", "z.csv", "--plot", "-o", "out.extxyz")
    report, written = json.loads(out), sro.read("out.extxyz")
    regions = {name: index for index, name in enumerate(report["regions"]["bins"])}
    assert status == 0 and report["long_range"] is None and "depleted" in err
    assert any("segregation" in text for text in report["warnings"])
    assert report["regions"]["fraction"]["Cu"][regions["surface"]] > 0.95
    assert -0.12 < report["regions"]["alpha"]["Cu-Ni"][regions["interior"]][0] < 0
    assert len(Path("z.csv").read_text().splitlines()) == 7 and Path("anneal.png").exists()
    is_surface = written.arrays["region_kind"] == "surface"
    assert written.arrays["occupancy_Cu"][is_surface].mean() == pytest.approx(
        report["regions"]["fraction"]["Cu"][regions["surface"]]
    )


def test_slab_target_reproduces_surface_composition(cli):
    slab = DATA / "anneal/slab.vasp"
    command = f"anneal {slab} --potential Onat2014 --temperature 800 --seed 1 --sweeps 60 --save-target".split()
    status, _, err = cli(*command, "target.csv")
    assert status == 2 and "End 'target.csv' in .json" in err and "A sweep takes" not in err
    cli(*command, "target.json")
    cli("design", "--target", "target.json", "--structure", slab, "--seed", 1, "-o", "designed.extxyz")
    designed = sro.read("designed.extxyz")
    assert (designed.symbols == "Cu")[sro.find_regions(designed).kind == "surface"].mean() > 0.95
    run = sro.MonteCarlo(designed, 800, calc=sro.NIMMCalculator({"Cu-Ni": 0.03}), seed=1)
    run.run(20)
    assert isinstance(run.get_target(), sro.RegionTarget)


@pytest.mark.parametrize(("name", "temperature"), [("gb9.xyz", 400), ("gb5.extxyz", 800), ("p79.extxyz", 300)])
def test_monitor_allows_boundary_sliding_and_particle_rotation(name, temperature):
    run = sro.MonteCarloMD(sro.read(DATA / "defects" / name), temperature, calc="Onat2014", seed=1)
    run.run(20)
    assert run.route == "compiled EAM" and len(run.result.regions.bins) > 1


def test_shells_are_rebuilt_after_atoms_hop(alloy):
    atoms = alloy("fcc", 3, "CuNi")
    del atoms[::54]
    run, start = sro.MonteCarloMD(atoms, 1200, calc="Onat2014", seed=1), atoms.get_scaled_positions(wrap=False)
    run.run(150)
    assert np.linalg.norm((atoms.get_scaled_positions(wrap=False) - start) @ atoms.cell, axis=1).max() > 2
    quenched = run.get_structure(quench=True)
    assert sro.warren_cowley(quenched, 1).alpha == pytest.approx(run.get_alpha_series()[-1, :1], abs=0.01)


@pytest.mark.parametrize(("lattice", "size", "a"), [("bcc", 3, 3.57), ("sc", 4, 2.9)])
def test_unstable_crystal_raises_calculation_error(alloy, lattice, size, a):
    calc = sro.LAMMPS("eam/fs", "* * CuZr_mm.eam.fs Cu Zr", elements=["Cu", "Zr"])
    with pytest.raises(sro.CalculationError, match="transformed to|lost its lattice"):
        sro.MonteCarloMD(alloy(lattice, size, "Zr26Cu", a=a), 200, calc=calc, seed=1).run(400)  # Nucleation is random.


def test_result_is_not_equilibrated_while_the_lattice_check_fails(alloy, monkeypatch):
    run = sro.MonteCarloMD(alloy("fcc", 3, "CuNi"), 800, calc="Onat2014", seed=1)
    run.run(5)
    damaged = SimpleNamespace(codes=np.where(np.arange(108) < 30, FCC, OTHER))
    monkeypatch.setattr("sroase.sampling.lattice_stability.compute_regions", lambda *_: damaged)
    run.run(7)
    assert not run.result.equilibrated and any("melting or transforming" in text for text in run.result.warnings)


def test_constraints_apply_to_dynamics_and_quench(alloy):
    atoms = alloy("fcc", 3, "CuNi")
    atoms.set_constraint([FixAtoms(range(10)), FixCartesian(range(10, 20), (True, True, False))])
    start, run = atoms.copy(), sro.MonteCarloMD(atoms, 800, calc="Onat2014", seed=1)
    run.run(5)
    for final_atoms in (atoms, run.get_structure(quench=True)):
        is_displaced = np.abs(final_atoms.positions - start.positions) > 1e-9
        assert not is_displaced[:10].any() and not is_displaced[10:20, :2].any() and is_displaced[10:, 2].all()
        assert (final_atoms.cell == start.cell).all() and len(final_atoms.constraints) == 2
    final_atoms.calc = run.calc
    assert np.linalg.norm(final_atoms.get_forces(), axis=1).max() < 0.01


@pytest.mark.parametrize("start", ["Ni", "Cu3Ni"])
def test_reservoir_fixes_interior_composition_from_any_start(start):
    slab = fcc100("Ni", (3, 4, 16), a=3.56, vacuum=7)
    slab.symbols[np.arange(192) % 4 > 0] = "Cu" if start != "Ni" else "Ni"
    run = sro.MonteCarloMD(slab, 800, calc="Onat2014", reservoir="Ni9Cu", seed=1)
    run.run(150)
    copper, layers = run.result.occupancy["Cu"], slab.get_tags()
    assert copper[abs(layers - 8.5) < 4].mean() == pytest.approx(0.1, abs=0.01)
    assert copper[abs(layers - 8.5) > 7].mean() > 0.9 and not any("interior" in text for text in run.result.warnings)


def test_composition_note_reports_missing_plateau():
    copper = np.array([0.36, 0.25, 0.21])
    order = SimpleNamespace(species=("Cu",))
    result = SimpleNamespace(order=order, occupancy={"Cu": copper}, sweeps=10**4, discarded=0, correlation=1)
    (note,) = describe_composition_errors(result, np.array([0, 1, 1, 2, 2, 2]), np.arange(3), {"Cu": 0.245})
    assert "contains 24.8 % Cu, like the reservoir, but the entire interior 27.3 %" in note


def test_rebuilt_shells_keep_coordination_of_strained_film():
    film = fcc111("Ni", (6, 6, 2), a=3.5, vacuum=7)
    film.symbols[np.random.default_rng(1).permutation(72)[:22]] = "Cu"
    run = sro.MonteCarloMD(film, 300, calc="Onat2014", seed=1)
    thicker = film.copy()
    thicker.positions[:, 2] *= 1.08
    run._sampler.monitor.rebuild_shells(thicker)
    assert sro.find_shells(thicker).coordination.tolist() == [6, 3]
    assert run._sampler.monitor.shells.coordination.tolist() == [9, 3]


def test_adsorbate_is_excluded_from_alloy_sites():
    slab = fcc111("Ni", (3, 3, 4), a=3.56, vacuum=7)
    slab.symbols[::6] = "Al"
    add_adsorbate(slab, "H", 1.0, "fcc")
    run = sro.MonteCarloMD(slab, 300, calc="NiAlH_jea.eam.alloy", seed=1)
    run.run(2)
    assert run.result.order.species == sro.warren_cowley(slab).species == ("Al", "Ni") and slab.symbols[-1] == "H"


def test_chemical_potential_matches_ideal_solution(alloy):
    """Both elements use the same potential file."""
    calc = sro.LAMMPS("eam", ["* * Cu_u3.eam"], elements=["Ag", "Cu"])
    run = sro.MonteCarloMD(alloy("fcc", 3, "Cu"), 800, calc=calc, reservoir="Cu4Ag", seed=1)
    run.run(150)
    potential, error = run.result.chemical_potentials["Ag"], run.result.chemical_potential_errors["Ag"]
    assert potential == pytest.approx(8.617333e-5 * 800 * np.log(0.25), abs=0.004) and 0 < error < 0.004


def test_invalid_reservoir_raises_input_error(alloy):
    for reservoir, message in [("Cu", "at least two"), ("CuAg", "no Ni"), ("CuNiAg", "no parameters for Ag")]:
        with pytest.raises(sro.InputError, match=message):
            sro.MonteCarloMD(alloy("fcc", 2, "CuNi"), 800, calc="Onat2014", reservoir=reservoir)
