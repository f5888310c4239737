import numpy as np
import pytest
from ase import units
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.phonons import Phonons

from sroase.calculators.catalogue import get_calculator
from sroase.calculators.lammps.calculator import LAMMPS
from sroase.core.errors import CalculationError, InputError
from sroase.dynamics.relax import relax
from sroase.properties.phonons import phonons


@pytest.fixture(scope="module")
def copper():
    return phonons(bulk("Cu"), calc=EMT(), supercell=4, mesh=8)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_frequencies_match_ase(copper, tmp_path):
    ase_phonons = Phonons(copper.atoms.copy(), EMT(), supercell=(4, 4, 4), delta=0.01, name=tmp_path / "phonon")
    ase_phonons.run()
    ase_phonons.read()
    expected = (
        ase_phonons.band_structure(np.array([[0.5, 0, 0.5]]), verbose=False)[0] * units._e / units._hplanck / 1e12
    )
    copper.phonopy.run_qpoints([[0.5, 0, 0.5]])
    assert copper.phonopy.qpoints.frequencies[0] == pytest.approx(expected, abs=0.01)
    assert copper.stable and "Dynamically stable" in repr(copper)


def test_free_energy_and_dos_match_phonopy(copper):
    copper.phonopy.run_thermal_properties(temperatures=[0, 300, 1000])
    expected = copper.phonopy.thermal_properties.free_energy * units.kJ / units.mol
    assert [copper.free_energy(temperature_K) for temperature_K in (0, 300, 1000)] == pytest.approx(expected, abs=1e-5)
    frequencies, states = copper.dos()
    step = frequencies[1] - frequencies[0]
    assert states.sum() * step == pytest.approx(3, abs=1e-3)
    assert states @ frequencies * step * 4.135668e-3 / 2 == pytest.approx(expected[0], abs=1e-5)


def test_free_energy_is_invariant_under_repetition():
    atoms = bulk("Ni", a=3.56, cubic=True)
    atoms.symbols = ["Co", "Cr", "Ni", "Ni"]
    atoms.calc = calc = get_calculator("Wang2023")
    small = phonons(atoms, supercell=2, mesh=4)
    large = phonons(atoms.repeat((2, 1, 1)), calc=calc, supercell=(1, 2, 2), mesh=(2, 4, 4))
    assert small.stable and small.free_energy(500) == pytest.approx(large.free_energy(500), abs=1e-5)


def test_free_energy_raises_for_unstable_crystal():
    result = phonons(bulk("Ni", "sc", a=2.4), calc=EMT(), supercell=3, mesh=4)
    assert not result.stable and result.lowest_frequency < -1
    with pytest.raises(CalculationError, match="imaginary"):
        result.free_energy(300)


@pytest.mark.parametrize(
    "options", [{"supercell": 0}, {"supercell": 40}, {"mesh": 5000}, {"mesh": np.ones(2, int)}, {"calc": None}]
)
def test_invalid_input_is_rejected(options):
    with pytest.raises(InputError):
        phonons(bulk("Cu"), **{"calc": EMT(), **options})


def build_ionic_calculator(*elements):
    coefficients = ["* * 0 1 0 0 0", f"1 {len(elements)} 821.6 0.3242 0 0 0"]
    coefficients += [f"{len(elements)} {len(elements)} 22764 0.149 0 27.88 0"]
    return LAMMPS("born/coul/dsf 0.25 8.0", coefficients, elements=elements, atom_style="charge")


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("charges", [[2, -2] * 4, [2.2, -2, 1.8, -2, 2.1, -2, 1.9, -2]])
def test_charged_supercell_matches_ase(charges, tmp_path):
    atoms, calc = bulk("MgO", "rocksalt", a=4.2, cubic=True), build_ionic_calculator("Mg", "O")
    atoms.set_initial_charges(charges)
    result = phonons(atoms, calc=calc, supercell=2, mesh=2)
    ase_phonons = Phonons(result.atoms.copy(), calc, supercell=(2, 2, 2), delta=0.01, name=tmp_path / "phonon")
    ase_phonons.run()
    ase_phonons.read()
    expected = ase_phonons.band_structure(np.array([[0.5, 0, 0]]), verbose=False)[0] * units._e / units._hplanck / 1e12
    result.phonopy.run_qpoints([[0.5, 0, 0]])
    assert result.stable and result.phonopy.qpoints.frequencies[0] == pytest.approx(expected, abs=0.03)


def test_pymatgen_charges_and_moments_are_preserved():
    adaptor = pytest.importorskip("pymatgen.io.ase").AseAtomsAdaptor
    atoms, calc = bulk("MgO", "rocksalt", a=4.2), build_ionic_calculator("Mg", "O")
    structure = adaptor.get_structure(atoms)
    structure.add_site_property("charge", [2, -2])
    structure.add_site_property("magmom", [None, 1])
    atoms.set_initial_charges([2, -2])
    relaxed = relax(structure, calc)
    assert relaxed.energy == pytest.approx(relax(atoms, calc).energy) and relaxed.energy < -40
    assert relaxed.atoms.get_initial_magnetic_moments().tolist() == [0, 1]
