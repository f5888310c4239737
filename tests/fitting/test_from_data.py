import json
import os
import shutil
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import bulk, make_supercell
from ase.calculators.singlepoint import SinglePointCalculator

import sroase as sro

# This third-party data set is not distributed. Its directory, "data", is a sibling of SROASE_POTENTIALS.
MOTA_PATH = Path(os.environ.get("SROASE_POTENTIALS", "").split(os.pathsep)[0]).parent / "data" / "MoTa-dft.extxyz.gz"
SUPERCELL_MATRICES = [np.diag([3, 3, 2]), [[0, 2, 2], [2, 0, 2], [3, 3, 0]], [[3, 1, 0], [0, 3, 1], [1, 0, 3]]]


def build_training_cells(calc, count, matrices=SUPERCELL_MATRICES):
    """Return strained, rotated and rattled cells of mixed size and composition, with their ideal-lattice energies."""
    rng, cells = np.random.default_rng(1), []
    for index in range(count):
        atoms = make_supercell(bulk("Mo", a=3.2), matrices[index % len(matrices)])
        atoms.symbols = np.where(rng.random(len(atoms)) < rng.uniform(0.2, 0.8), "Mo", "Ta")
        energy = calc.get_potential_energy(atoms) + len(atoms) * np.mean(atoms.numbers == 42) ** 3
        atoms.set_cell(atoms.cell @ (1.03 * np.eye(3) + rng.normal(0, 0.01, (3, 3))), scale_atoms=True)
        atoms.rotate(rng.uniform(0, 90), rng.normal(size=3), rotate_cell=True)
        atoms.rattle(0.06, seed=index)
        atoms.calc = SinglePointCalculator(atoms, energy=energy)
        cells.append(atoms)
    return cells


def test_fit_recovers_v_and_reports_invalid_cells(bond_potential, cli):
    calc = bond_potential(["Mo", "Ta"], [3.0, 3.8])
    cells = build_training_cells(calc, 24)
    for invalid_cell in (bulk("Mo", "fcc", a=4.0).repeat(2), bulk("W")):
        cells.append(invalid_cell)
        invalid_cell.info["energy"] = -1.0
    ase.io.write("dft.extxyz", cells)
    command = "predict MoTa --lattice bcc --temperature 3000 --size 4 --sweeps 200 --data dft.extxyz --json"
    status, out, err = cli(*command.split())
    fit = json.loads(out)["interactions"]
    assert status == 0 and fit["V_eV"]["Mo-Ta"] == pytest.approx(calc.interactions()[:, 0, 1], abs=1e-6)
    assert fit["diagnostics"]["left_out"] == [24, 25] and "left the lattice" in err and "other elements" in err


def test_aliased_shell_warns_and_is_zero(bond_potential):
    cells = build_training_cells(bond_potential(["Mo", "Ta"], [3.0, 3.8]), 20, [[[0, 2, 2], [2, 0, 2], [2, 2, 0]]])
    with pytest.warns(sro.SROWarning, match="cannot distinguish shell 4 from shell 1"):
        assert sro.fit_energies(cells, "MoTa", lattice="bcc", shells=4)["Mo-Ta"][3] == 0


@pytest.mark.slow
@pytest.mark.skipif(not MOTA_PATH.exists(), reason="needs the Mo-Ta set of the Materials Virtual Lab")
@pytest.mark.filterwarnings("ignore::sroase.SROWarning")
def test_mota_dft_fit_matches_reference():
    interactions = sro.fit_energies(sro.iread(MOTA_PATH), "MoTa", lattice="bcc", shells=2)
    assert 1e3 * interactions["Mo-Ta"] == pytest.approx([37.6, -47.6], abs=0.1)
    assert (
        3.5 < interactions.diagnostics["rmse_meV_per_atom"] <= 3.7
    )  # Ordinary least squares with a quartic gives 3.7.


def test_fit_rejects_missing_energy_and_wrong_lattice(bond_potential):
    with pytest.raises(sro.InputError, match="Structure 0 has no energy"):
        sro.fit_energies([bulk("Mo")], "MoTa", lattice="bcc")
    with pytest.raises(sro.InputError, match="too few.*left the lattice"):
        sro.fit_energies(build_training_cells(bond_potential(["Mo", "Ta"], [3.0]), 3), "MoTa", lattice="hcp")


DATA_DIRECTORY = Path(__file__).parents[1] / "data" / "fits"
AGPD_ARGUMENTS = ["--lattice", "fcc", "--a", 4.0]
MOTA_ARGUMENTS = ["MoTa", "--lattice", "bcc", "--a", 3.23]


def run_predict_on_data(cli, *arguments):
    status, out, err = cli(
        "predict", *arguments, "--temperature", 1000, "--size", 4, "--sweeps", 40, "--seed", 1, "--json"
    )
    return json.loads(out)["interactions"] if status == 0 else status, err


def test_relaxation_steps_are_merged(cli):
    status, err = run_predict_on_data(cli, "AgPd", *AGPD_ARGUMENTS, "--data", DATA_DIRECTORY / "steps.xyz")
    assert status == 2 and "4 cells are too few" in err and "28 structures are 4 configurations" in err
    frames = list(sro.iread(DATA_DIRECTORY / "steps.xyz"))
    with pytest.raises(sro.InputError, match="4 cells are too few"):
        sro.fit_energies([frames[n] for n in np.arange(28).reshape(4, 7).T.ravel()], "AgPd")


def test_fit_supports_vacancies():
    with pytest.warns(sro.SROWarning, match="adjacent vacancies"):
        fit = sro.fit_energies(sro.iread(DATA_DIRECTORY / "vacancies.xyz"), "Ag15Pd15X2")
    assert np.abs(fit.V - 0.04 * np.array([[[0, 1, 0], [1, 0, 0], [0, 0, 0]], np.zeros((3, 3))])).max() < 1e-9
    assert fit.error("Ag-Pd").max() < 1e-3 < fit.error("Ag-X")[0] < 0.1


def test_fit_supports_slabs(cli):
    fit, _ = run_predict_on_data(
        cli, "AgPd", "--structure", DATA_DIRECTORY / "slab_sites.xyz", "--data", DATA_DIRECTORY / "slabs.xyz"
    )
    assert fit["V_eV"]["Ag-Pd"] == pytest.approx([0.04, 0], abs=1e-9) and fit["provenance"]["cells"] == 24


def test_failed_atat_jobs_are_excluded(cli):
    shutil.copytree(DATA_DIRECTORY / "atat_run", "run")
    Path("run/3/error").touch()
    Path("run/5/str.out").write_bytes(b"")
    fit, err = run_predict_on_data(cli, "AgPd", *AGPD_ARGUMENTS, "--data", *sorted(Path("run").glob("*/str.out")))
    assert fit["V_eV"]["Ag-Pd"] == pytest.approx([0.04, 0], abs=1e-9) and fit["provenance"]["cells"] == 8
    assert "run/5/str.out is excluded" in err and "failed jobs), and are excluded: run/3/str.out." in err


@pytest.mark.parametrize(
    "overrides", [{}, {1: 0.0, 9: 0.0}, {2: -278.37844 + 3}], ids=["zero", "several", "unconverged"]
)
def test_energy_outliers_are_reported_and_excluded(overrides):
    cells = list(sro.iread(DATA_DIRECTORY / "one_failed_job.extxyz"))
    for index, energy in overrides.items():
        cells[index].calc = SinglePointCalculator(cells[index], energy=energy)
    with pytest.warns(sro.SROWarning, match="outlier energy"):
        fit = sro.fit_energies(cells, "MoTa", lattice="bcc")
    assert fit.diagnostics["left_out"] == sorted([4, *overrides]) and fit["Mo-Ta"][0] == pytest.approx(0.04, abs=0.002)


def test_method_option_is_rejected_with_data(cli):
    status, err = run_predict_on_data(
        cli, *MOTA_ARGUMENTS, "--data", DATA_DIRECTORY / "one_failed_job.extxyz", "--method", "icet"
    )
    assert status == 2 and "--method is invalid with --data" in err


@pytest.mark.slow
@pytest.mark.skipif(not MOTA_PATH.exists(), reason="needs the Mo-Ta set of the Materials Virtual Lab")
def test_mota_error_includes_model_selection(cli):
    arguments = ["--temperature", 1500, "--size", 6, "--seed", 1, "--write-cells", "next.vasp", "--json"]
    status, out, err = cli("predict", *MOTA_ARGUMENTS, "--data", MOTA_PATH, *arguments)
    result = json.loads(out)
    assert status == 0 and result["interactions"]["diagnostics"]["rmse_meV_per_atom"] < 0.7
    assert result["systematic"]["Mo-Ta"][0] > 3 * result["statistical"]["Mo-Ta"][0] and "disagree" in err
    assert [len(sro.read(path)) for path in Path().glob("next-*.vasp")] == [54] * 8


def build_noisy_cells(count, seed, transform):
    """Return cells of known V at about -9 eV/atom, with the energy ``transform(index, energy, atom_count)``."""
    rng, calc, cells = np.random.default_rng(seed), sro.NIMMCalculator({"Mo-Ta": [0.04, -0.01]}), []
    for index in range(count):
        atoms = sro.build_lattice("bcc", 3, "MoTa")
        atoms.symbols = rng.choice(["Mo", "Ta"], len(atoms))
        energy = calc.get_potential_energy(atoms) - 9 * len(atoms) - atoms.symbols.count("Ta") + rng.normal(0, 0.01)
        atoms.info["energy"] = transform(index, energy, len(atoms))
        cells.append(atoms)
    return cells


def test_small_outliers_are_excluded_from_poor_fit():
    cells = build_noisy_cells(30, 1, lambda index, energy, _: energy + 0.7 * (index in (2, 11)))
    with pytest.warns(sro.SROWarning, match="excluded: 2, 11"):
        interactions = sro.fit_energies(cells, "MoTa", lattice="bcc")
    assert interactions["Mo-Ta"][0] == pytest.approx(0.04, abs=0.003)


@pytest.mark.parametrize(
    "transform, message",
    [(lambda _, energy, atom_count: energy / atom_count, "eV/atom"), (lambda *_: -5.0, "Every cell")],
)
def test_per_atom_and_constant_energies_are_rejected(transform, message):
    with pytest.raises(sro.InputError, match=message):
        sro.fit_energies(build_noisy_cells(15, 2, transform), "MoTa", lattice="bcc")


def test_fit_rejects_composition_outside_data():
    with pytest.raises(sro.InputError, match="atomic fraction of Mo .* Add cells near"):
        sro.fit_energies(build_noisy_cells(15, 2, lambda _, energy, __: energy), "Mo9Ta", lattice="bcc")
