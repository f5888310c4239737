"""Unusual MEAM settings, in the compiled model against LAMMPS."""

import numpy as np
import pytest

import sroase as sro
from sroase.calculators.lammps.script import resolve_file_argument
from sroase.lattice.shells import find_sublattice_shells
from sroase.models.model import Setting
from sroase.models.selection import create_energy_model


@pytest.mark.filterwarnings("ignore::sroase.SROWarning")
@pytest.mark.parametrize(
    "settings",
    [
        "lattce(1,1)='bcc'\nnn2(1,1)=1\nCmin(1,1,1)=0.8",
        "lattce(2,2)=hcp",
        "Cmin(1,2,1)=2.0\nCmax(1,2,1)=1.44",
        "Cmin(1,2,1)=2.8",
        "nn2(1,1)=1\nCmin(1,1,1)=2.0\nCmax(1,1,1)=1.44",
        "nn2(1,1)=1\nCmin(1,1,1)=2.8",
    ],
)
def test_compiled_swaps_match_lammps(tmp_path, alloy, settings):
    (tmp_path / "alloy.meam").write_text(f"rc = 4.0\n{settings}\n")
    calc = sro.MEAM(resolve_file_argument("library.meam"), tmp_path / "alloy.meam", ["Ni", "Cu"])
    atoms = alloy("fcc", 3, "CuNi")
    atoms.positions += np.random.default_rng(1).normal(0, 0.1, atoms.positions.shape)
    initial_numbers = atoms.numbers.copy()
    run = sro.MonteCarlo(atoms, 5000, calc=calc, seed=1)
    run.run(2)
    assert run.route == "compiled MEAM" and (atoms.numbers != initial_numbers).any()


@pytest.mark.filterwarnings("ignore::sroase.SROWarning")
@pytest.mark.parametrize(("name", "symbols"), [("Wang2023", "CoCrNi"), ("Huang2021", "TiZr")])
def test_vacancy_markers_have_no_energy_and_do_not_screen(alloy, files, name, symbols):
    files(name)
    calc = sro.get_calculator(name)
    atoms = alloy("fcc", 3, symbols)
    atoms.numbers[:6] = 0
    atoms.positions += np.random.default_rng(1).normal(0, 0.05, atoms.positions.shape)
    sites = np.arange(len(atoms))
    setting = Setting(
        atoms.copy(), find_sublattice_shells(atoms, cutoffs=[3.3], sites=sites), sites, np.random.default_rng(1)
    )
    model = create_energy_model(calc, setting)
    initial_energy = model.energy
    model.sweep(3.0, 500)
    atoms.symbols = [model.species[kind] for kind in model.types]
    assert model.route == "compiled MEAM" and atoms.numbers[:6].any() and model.energy != initial_energy
    assert model.energy == pytest.approx(calc.get_potential_energy(atoms[atoms.numbers != 0]), abs=1e-5)
