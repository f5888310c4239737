import json

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111, make_supercell
from ase.calculators.emt import EMT
from ase.optimize import LBFGS
from reference_faults import iter_reference_faults

import sroase as sro

NICKEL = bulk("Ni", a=3.5214)
MJ_PER_M2 = 6.241509e-5  # eV per square angstrom


def build_rotated_supercell(atoms):
    atoms = make_supercell(atoms, [[2, 1, 0], [0, 3, 1], [1, 0, 2]])
    atoms.rotate(37, (1, 2, 5), rotate_cell=True)
    return atoms[np.random.default_rng(0).permutation(len(atoms))]


@pytest.mark.parametrize("atoms", [NICKEL, bulk("Ni", a=3.5214, cubic=True).repeat(2), build_rotated_supercell(NICKEL)])
def test_nickel_fault_is_independent_of_cell(atoms):
    fault = sro.stacking_fault(atoms, "Wang2023", budget=2)
    assert fault["intrinsic"] == pytest.approx(125.08, abs=0.5)  # From an independent script.
    assert fault["slip"] == pytest.approx(0, abs=0.01) and fault["unstable"] > fault["intrinsic"]
    assert fault.error("intrinsic") == 0


def test_expanded_cell_is_relaxed_unless_fixed():
    expanded, options = bulk("Ni", a=3.58), {"energies": "intrinsic", "budget": 1}
    assert sro.stacking_fault(expanded, "Wang2023", **options)["intrinsic"] == pytest.approx(125.08, abs=0.5)
    fixed = sro.stacking_fault(expanded, "Wang2023", relax_cell=False, **options)
    assert abs(fixed["intrinsic"] - 125.08) > 2 and "residual stress" in fixed.notes[0]


def test_hcp_fault_is_twice_fcc_energy_difference():
    fcc, hcp = bulk("Ni", a=3.52), bulk("Ni", "hcp", a=3.52 / 2**0.5, covera=(8 / 3) ** 0.5)
    calc = sro.get_calculator("Onat2014")
    energy_difference = calc.get_potential_energy(fcc) - calc.get_potential_energy(hcp) / 2
    expected = 2 * energy_difference / (3**0.5 / 4 * 3.52**2) / MJ_PER_M2
    assert sro.stacking_fault(hcp, calc, energies="intrinsic", relax_cell=False)["intrinsic"] == pytest.approx(
        expected, rel=0.1
    )


def test_bcc_unstable_fault_matches_ase_scan():
    from ase.build import bcc110
    from ase.constraints import FixCartesian

    calc, energies = sro.get_calculator("Wang2023"), []
    for fraction in (0, 0.45, 0.5):
        cell = bcc110("Fe", (1, 1, 12), a=2.8637, periodic=True)
        cell.cell[2] = [0, 0, 12 * 2.8637 / 2**0.5]
        cell.cell[2] += fraction * cell.cell[1]
        cell.set_constraint(FixCartesian(range(12), (True, True, False)))
        cell.calc = calc
        LBFGS(cell, logfile=None).run(fmax=1e-3, steps=200)
        energies.append(cell.get_potential_energy() / cell.cell.area(2) / MJ_PER_M2)
    fault = sro.stacking_fault(bulk("Fe", a=2.8637), calc, budget=1)
    assert fault.names == ("unstable", "slip")
    assert fault["unstable"] == pytest.approx(max(energies) - energies[0], abs=2)


def test_alloy_faults_match_ase_relaxation(alloy):
    atoms, calc = alloy("fcc", 5, "CuNi", a=3.56), sro.get_calculator("Onat2014")
    result = sro.stacking_fault(atoms, calc, energies="intrinsic", relax_cell=False, executor=1)
    assert len(result.systems) == 60 and result.spread("intrinsic") > 2
    values = result.values("intrinsic").reshape(3, 20)
    (expected,) = iter_reference_faults(atoms, calc, 5, fmax=0.002, planes=1)
    assert np.abs(np.sort(values, axis=0).T - np.sort(expected)).max(axis=1).min() < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("designed", [False, True])
def test_error_matches_variation_between_cells(alloy, designed):
    """The faults are not relaxed, which makes 25 cells affordable."""
    calc, means, errors = sro.get_calculator("Wang2023"), [], []
    for seed in range(25):
        atoms = alloy("fcc", 3, "CoCr", seed, a=3.55)
        if designed:
            sro.ARMCDesigner(atoms, sro.SROTarget("CoCr", {"Co-Cr": -0.05}), seed=seed).run(tol=0.01)
        fault_filter = sro.FaultFilter(atoms, energies="intrinsic")
        result = fault_filter.from_energies(map(calc.get_potential_energy, fault_filter.faulted()))
        means.append(result["intrinsic"])
        errors.append(result.error("intrinsic"))
    assert 1 / 1.5 < np.std(means, ddof=1) / np.sqrt(np.mean(np.square(errors))) < 1.5


def compute_unrelaxed_error(atoms):
    fault_filter, calc = sro.FaultFilter(atoms, energies="intrinsic"), sro.get_calculator("Wang2023")
    return fault_filter.from_energies(map(calc.get_potential_energy, fault_filter.faulted())).error("intrinsic")


def test_only_fully_designed_order_reduces_error(alloy, tmp_path):
    def compute_error_without_record(atoms):
        return compute_unrelaxed_error(Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=True))

    atoms, target = alloy("fcc", 3, "CoCrNi", a=3.55), sro.SROTarget("CoCrNi", {"Co-Cr": 0.0})
    sro.ARMCDesigner(atoms, target, seed=1).run(tol=0.01)
    sro.write(tmp_path / "cell.extxyz", atoms)
    assert compute_unrelaxed_error(sro.read(tmp_path / "cell.extxyz")) < 0.8 * compute_error_without_record(atoms)
    atoms.numbers = np.random.default_rng(1).permutation(atoms.numbers)
    assert compute_unrelaxed_error(atoms) == pytest.approx(compute_error_without_record(atoms))
    # Two pairs are unconstrained.
    sro.ARMCDesigner(atoms, target, seed=1, typical=False).run(tol=0.01)
    assert compute_unrelaxed_error(atoms) == pytest.approx(compute_error_without_record(atoms))


def test_repeated_cell_has_same_error(alloy):
    atoms = alloy("fcc", 3, "CoCr", a=3.55)
    assert compute_unrelaxed_error(atoms.repeat(2)) == pytest.approx(compute_unrelaxed_error(atoms), rel=0.25)


def test_ordered_compound_has_zero_error():
    atoms = bulk("Ni", a=3.57, cubic=True)
    atoms.symbols[0] = "Al"
    assert compute_unrelaxed_error(atoms) == compute_unrelaxed_error(atoms.repeat(2)) == 0


def test_external_energies_match_direct_run(alloy):
    atoms = sro.relax(alloy("fcc", 2, "CuNi", a=3.55), "Onat2014", relax_cell=False, fmax=1e-3).atoms
    direct = sro.stacking_fault(atoms, "Onat2014", budget=1, relax_cell=False)
    external = sro.FaultFilter(atoms, budget=1)
    cells = list(external.faulted())
    for cell in cells:
        cell.calc = sro.get_calculator("Onat2014")
        LBFGS(cell, logfile=None).run(fmax=2e-3, steps=200)
    result = external.from_energies(cells)
    assert [result[name] for name in result.names] == pytest.approx([direct[name] for name in result.names], abs=0.5)
    with pytest.raises(sro.InputError, match="one for each"):
        external.from_energies(cells[1:])
    with pytest.raises(sro.InputError, match="Keep the order"):
        external.from_energies(cells[::-1])


def test_unstable_and_unconverged_faults_are_flagged(alloy):
    fault_filter = sro.FaultFilter(NICKEL, energies="intrinsic", budget=1)
    perfect, faulted = fault_filter.faulted()
    faulted.positions += (faulted.positions[:, 2:] > faulted.cell[2, 2] / 2) * (faulted.cell[2] - perfect.cell[2])
    faulted.calc = EMT()
    with pytest.warns(sro.SROWarning, match="unstable against further slip"):
        assert np.isnan(fault_filter.from_energies([0.0, faulted])["intrinsic"])
    with pytest.warns(sro.SROWarning, match="did not converge"):
        sro.stacking_fault(NICKEL, "Wang2023", steps=1, budget=1)


@pytest.mark.parametrize(
    "atoms, options, message",
    [
        (fcc111("Ni", (2, 2, 6), vacuum=8, periodic=True), {}, "vacuum"),
        (bulk("Ni", "sc", a=2.4), {}, "not fcc, hcp or bcc"),
        (bulk("Ni", "diamond", a=5.2), {}, "not fcc, hcp or bcc"),
        (bulk("Fe"), {"energies": "intrinsic"}, "unstable, slip"),
        (NICKEL, {"budget": 0}, "at least 1"),
    ],
)
def test_invalid_input_is_rejected(atoms, options, message):
    with pytest.raises(sro.InputError, match=message):
        sro.stacking_fault(atoms, "Wang2023", **options)


def test_seed_changes_sample_of_slip_systems(cli, alloy):
    sro.write("cell.extxyz", alloy("fcc", 2, "CuNi", a=3.56))

    def get_energies_by_system(*options):
        command = "fault cell.extxyz --potential Onat2014 --energies intrinsic --json"
        result = json.loads(cli(*command.split(), *options)[1])
        return dict(zip(map(str, result["systems"]), result["intrinsic"]["values"], strict=True))

    all_systems, sample = get_energies_by_system(), get_energies_by_system("--budget", 4, "--seed", 2)
    assert (
        len(sample) == 4
        and list(sample) != list(all_systems)[:4]
        and get_energies_by_system("--seed", 2).keys() == all_systems.keys()
    )
    assert sample == pytest.approx({system: all_systems[system] for system in sample}, abs=0.1)


def test_fault_label_matches_direct_run_and_is_reused(alloy, tmp_path):
    atoms, options = alloy("fcc", 2, "CuNi", a=3.56), {"database": tmp_path / "a.db", "executor": 1}
    direct = sro.stacking_fault(atoms, "Onat2014", energies="intrinsic", budget=8)
    for reused in (False, True):
        (label,) = sro.label(
            [atoms], "Onat2014", properties=["C44", "stacking_fault"], settings={"fault": {"budget": 8}}, **options
        )
        assert label.reused == reused and label["stacking_fault"] == pytest.approx(direct["intrinsic"])
    assert label["C44"] == pytest.approx(sro.ElasticFilter(atoms, calc="Onat2014").run().info["C44"])


def test_optimize_command_reaches_target_fault_energy(cli):
    arguments = ["CuNi", "--lattice", "fcc", "--a", 3.56, "--size", 2, "--potential", "Onat2014", "--workers", 1]
    status, out, _ = cli("optimize", *arguments, "--property", "stacking_fault=95", "--seed", 1, "-o", "a.extxyz")
    assert status == 0, out
    status, out, _ = cli("fault", "a.extxyz", "--potential", "Onat2014", "--workers", 1, "--json", "--plot")
    assert status == 0 and json.loads(out)["intrinsic"]["mean"] == pytest.approx(95, abs=1)


def test_survey_matches_direct_fault_energy(alloy):
    options = {"sizes": 3, "cells": 3, "model": "rigid", "executor": 1, "settings": {"fault": {"budget": 8}}}
    (row,) = sro.survey("CuNi", "Onat2014", temperatures_K=600, properties="stacking_fault", **options).rows
    direct = sro.stacking_fault(alloy("fcc", 4, "CuNi", a=row["a"]), "Onat2014", energies="intrinsic", executor=1)
    error = np.hypot(direct.error("intrinsic"), row["stacking_fault_random_stderr"])
    assert row["stacking_fault_random"] == pytest.approx(direct["intrinsic"], abs=3 * error)
    assert row["stacking_fault_difference_stderr"] > row["stacking_fault_order_stderr"] > 0


def test_stressed_cell_error_suggests_relax_cell(alloy):
    atoms, options = alloy("fcc", 2, "CuNi", a=3.66), {"energies": "intrinsic", "budget": 1, "executor": 1}
    with pytest.raises(sro.CalculationError, match="GPa: use relax_cell=True") as error_info:
        sro.stacking_fault(atoms, "Onat2014", steps=2, relax_cell=False, **options)
    assert "fmax" not in str(error_info.value)
