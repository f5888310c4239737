import json

import numpy as np
import pytest
from ase.build import bulk

import sroase as sro
from sroase.properties.solute_theory import SoluteModel

pytest.importorskip("lammps")


def test_cocrfeni_matches_published_yield_stress():
    """Varvenne, Luque and Curtin's volumes and moduli give about 109 MPa."""
    volumes = np.array([11.12, 12.27, 12.09, 10.94])
    assert SoluteModel("fcc", volumes.mean(), volumes.var(), 84, 0.28).yield_stress(293, 1e-3) == pytest.approx(
        109, 0.01
    )


def test_bcc_matches_formula_in_si_units():
    shear, ratio, a, misfit = 100e9, 1.33 / 0.67, 3.2e-10, 2.0 * 1e-60
    b = a * 3**0.5 / 2
    stress = 0.040 * 12 ** (1 / 3) * shear * ratio ** (4 / 3) * (misfit / b**6) ** (2 / 3)
    barrier = 2.00 * 12 ** (-1 / 3) * shear * b**3 * ratio ** (2 / 3) * (misfit / b**6) ** (1 / 3)
    expected = 3.067 * stress * (1 - (1.380649e-23 * 300 / barrier * np.log(1e7)) ** (2 / 3))
    assert SoluteModel("bcc", 3.2**3 / 2, 2.0, 100, 0.33).yield_stress(300, 1e-3) == pytest.approx(expected / 1e6, 1e-5)


def test_bcc_decay_matches_maresca_curtin():
    model, temperatures = SoluteModel("bcc", 16.7, 1.0, 90, 0.32), np.arange(2500)
    stresses = model.yield_stress(temperatures, 1e-3)
    reduced_temperature = 8.617333e-5 * 1900 * np.log(1e7) / model.barrier
    assert stresses[1900] / stresses[0] == pytest.approx(np.exp(-reduced_temperature / 0.55), rel=1e-5)
    assert (np.diff(stresses) <= 0).all()


def test_stress_is_monotonic_in_temperature_and_rate():
    model = SoluteModel("fcc", 11.6, 0.34, 84, 0.28)
    stresses = model.yield_stress(np.arange(50, 2000), 1e-3)
    assert (stresses > 0).all() and (-0.006 * stresses[1:] < np.diff(stresses)).all() and (np.diff(stresses) < 0).all()
    assert model.yield_stress(300, 1.0) > model.yield_stress(300, 1e-3)


@pytest.fixture(scope="module")
def ordered_alloy():
    atoms = sro.build_lattice("fcc", 3, "Ni8Al", a=3.54)
    sro.ARMCDesigner(atoms, sro.SROTarget("Ni8Al", {"Al-Ni": -0.1}), seed=1).run(tol=0.01)
    return atoms, sro.strength(atoms, "NiAlH_jea.eam.alloy", budget=6, executor=1)


def test_misfit_volumes_match_relaxed_cells(alloy):
    atoms, calc = alloy("fcc", 3, "CuNi", a=3.57), sro.get_calculator("Onat2014")
    result, volumes = sro.strength(atoms, calc, budget=1, executor=1), []
    for old, new in (("Ni", "Cu"), ("Cu", "Ni")):
        for group in np.flatnonzero(atoms.symbols == old).reshape(6, 9):
            transmuted = atoms.copy()
            transmuted.symbols[group] = new
            volumes.append(sro.relax(transmuted, calc, fmax=0.001).atoms.cell.volume)
    difference = (np.mean(volumes[:6]) - np.mean(volumes[6:])) / 18
    assert result.misfit_volumes == pytest.approx({"Cu": difference / 2, "Ni": -difference / 2}, rel=0.04)


def test_order_term_is_slip_energy_over_burgers_vector(ordered_alloy):
    atoms, result = ordered_alloy
    slip = sro.stacking_fault(atoms, "NiAlH_jea.eam.alloy", energies="slip", budget=6, relax_cell=True)["slip"]
    b = (4 * result.relaxed.cell.volume / 108) ** (1 / 3) / 2**0.5
    assert slip > 5 and result["order"] == pytest.approx(3.06 * slip * 1e-3 / (b * 1e-10) / 1e6, rel=1e-3)
    assert result["total"] == result["yield"] + result["order"] and 0 < result.error("yield") < 0.2 * result["yield"]
    assert sro.plot_strength(result).axes[0].lines[0].get_ydata()[0] == pytest.approx(result.yield_at(0))


@pytest.mark.slow
def test_error_includes_variance_of_moduli():
    """With a large size mismatch, the shear modulus varies more between cells than the misfit does."""
    calc = sro.LAMMPS("eam", ["1 1 Cu_u3.eam", "2 2 Pt_u3.eam", "3 3 Au_u3.eam"], elements=["Cu", "Pt", "Au"])
    atoms, rows = sro.build_lattice("fcc", 3, "Cu", a=3.88), []
    for seed in range(12):
        atoms.symbols = np.random.default_rng(seed).permutation(["Au", "Cu", "Pt"] * 36)
        result = sro.strength(atoms, calc, budget=1, executor=1)
        rows.append((result["yield"], result.error("yield")))
    values, errors = np.transpose(rows)
    assert 0.5 < values.std(ddof=1) / np.sqrt(np.mean(errors**2)) < 2


def test_measured_inputs_replace_calculated_ones():
    atoms = bulk("Ni", a=3.56, cubic=True)
    atoms.symbols[:2] = "Cu"
    measured_inputs = {
        "volumes": {"Cu": 11.605 + 0.582, "Ni": 11.605 - 0.582},
        "shear_modulus": 84,
        "poisson_ratio": 0.28,
    }
    with pytest.warns(sro.SROWarning, match="ordered compound"):
        result = sro.strength(atoms, "Onat2014", temperature_K=293, budget=1, executor=1, **measured_inputs)
    assert result["yield"] == pytest.approx(109, rel=0.01)


def test_command_and_label_match_function(cli, ordered_alloy):
    atoms, result = ordered_alloy
    sro.write("cell.extxyz", atoms)
    status, out, _ = cli("strength", "cell.extxyz", "--potential", "NiAlH_jea.eam.alloy", "--budget", 1, "--json")
    assert status == 0 and json.loads(out)["yield"] == pytest.approx(result["yield"], rel=1e-3)
    (metal,) = sro.label([bulk("Ni")], "Onat2014", properties="strength", executor=1)
    assert metal.ok and metal["yield_strength"] == 0 and metal["strength"] == pytest.approx(0, abs=0.5)


@pytest.mark.parametrize(
    "atoms, options, message",
    [
        (bulk("Ni", "hcp", a=2.5), {}, "cover fcc and bcc"),
        (bulk("CuNi", "cesiumchloride", a=2.85), {}, "ordered compound"),
        (bulk("Ni"), {"strain_rate": 1e5}, "strain rates"),
        (bulk("Ni"), {"temperature_K": -1}, "zero or more"),
        (bulk("Ni"), {"poisson_ratio": 0.6}, "between -1 and 0.5"),
        (bulk("Ni"), {"volumes": {"Cu": 12}}, "must give Ni"),
    ],
)
def test_invalid_input_is_rejected(atoms, options, message):
    with pytest.raises(sro.InputError, match=message):
        sro.strength(atoms, "Onat2014", **options)
