"""The compiled models against LAMMPS, for every available EAM and MEAM file."""

import tempfile
from pathlib import Path

import lammps
import numpy as np
import pytest
from ase.build import bulk

import sroase as sro
from sroase.calculators.entries import load_catalogue
from sroase.lattice.shells import find_sublattice_shells
from sroase.models.model import Setting
from sroase.models.potentials.domains import decompose_domains
from sroase.models.selection import create_energy_model

LAMMPS_POTENTIALS = Path(lammps.__file__).parent / "share/lammps/potentials"


def make_setfl_loader(name):
    def load():
        elements = (LAMMPS_POTENTIALS / name).read_text(encoding="latin-1").split("\n")[3].split()[1:][::-1]
        return sro.LAMMPS(f"eam/{name.split('.')[-1]}", f"* * {name} {' '.join(elements)}", elements=elements)

    return load


def make_funcfl_loader(*names):
    lines = [f"{number} {number} {name}.eam" for number, name in enumerate(names, 1)]
    return lambda: sro.LAMMPS("eam", lines, elements=[name[:2] for name in names])


def make_meam_loader(parameters, elements):
    return lambda: sro.MEAM(LAMMPS_POTENTIALS / "library.meam", parameters and LAMMPS_POTENTIALS / parameters, elements)


def load_from_commands(*lines):
    with tempfile.TemporaryDirectory() as directory:
        (path := Path(directory, "potential.lmp")).write_text("\n".join(lines) + "\n")
        return sro.LAMMPS("zero 1", "* *", elements=["Ni", "Cu"], commands=["include {f}"], files={"f": path})


ALLOYS = [path.name for kind in ("alloy", "fs") for path in sorted(LAMMPS_POTENTIALS.glob(f"*.eam.{kind}"))]
POTENTIALS = {
    **{
        name: make_setfl_loader(name)
        for name in ALLOYS
        if (LAMMPS_POTENTIALS / name).read_bytes().split(b"\n")[3].split()[0] != b"1"
    },
    "u3": make_funcfl_loader("Ag_u3", "Cu_u3", "Au_u3", "Ni_u3", "Pd_u3", "Pt_u3"),
    "smf7": make_funcfl_loader("Cu_smf7", "Ni_smf7", "Al_jnp"),
    "SiC": make_meam_loader("SiC.meam", ["Si", "C"]),
    "AlSiMgCuFe": make_meam_loader(
        "AlSiMgCuFe.meam", {symbol: symbol + "S" for symbol in ("Al", "Si", "Mg", "Cu", "Fe")}
    ),
    "include": lambda: load_from_commands("pair_style eam/alloy", "pair_coeff * * CuNi.eam.alloy Ni Cu"),
    "include-meam": lambda: load_from_commands("pair_style meam", "pair_coeff * * library.meam Ni Cu NULL Ni Cu"),
    "library": make_meam_loader(None, ["Cu", "Ni", "Fe"]),
    "Bi": make_meam_loader("Bi.meam", ["Bi", "Cu"]),
    "WL": make_meam_loader("WL.meam", {"W": "WL", "Cu": "Cu"}),
    "Ni4": make_meam_loader("Ni.meam", {"Ni": "Ni4", "Cu": "Cu"}),
}
CATALOGUE = [name for name, entry in load_catalogue().items() if entry.pair_style in ("meam", "eam/alloy")]


def generate_cells(elements, rng):
    """Thermally displaced cells: with a Frenkel pair, skewed and thinner than the cutoff, and a particle."""
    defective, thin = bulk("Cu", a=3.8, cubic=True).repeat(3), bulk("Cu", "bcc", a=3.1).repeat((1, 2, 7))
    defective.positions[0] = [1.9, 5.7, 5.7]
    particle = defective[:60]
    particle.pbc = False
    for atoms in (defective, thin, particle):
        atoms.symbols = rng.permutation(np.resize(elements, len(atoms)))
        atoms.positions += rng.normal(0, 0.1, atoms.positions.shape)
        yield atoms


def create_model(atoms, calc, rng):
    shells = find_sublattice_shells(atoms, cutoffs=[3.3], sites=np.arange(len(atoms)))
    return create_energy_model(calc, Setting(atoms.copy(), shells, np.arange(len(atoms)), rng))


@pytest.mark.filterwarnings("ignore::sroase.SROWarning")
@pytest.mark.parametrize("name", [*POTENTIALS, *CATALOGUE])
def test_energy_changes_match_lammps(name, files):
    calc = POTENTIALS[name]() if name in POTENTIALS else files(name) and sro.get_calculator(name)
    rng = np.random.default_rng(1)
    for atoms in generate_cells(calc.elements, rng):
        model = create_model(atoms, calc, rng)
        assert model.route.startswith("compiled")
        initial_energy = calc.get_potential_energy(atoms)
        for _ in range(4):
            sites, types = rng.choice(len(atoms), 2, replace=False), rng.integers(len(model.species), size=2)
            changed = atoms.copy()
            changed.symbols[sites] = [model.species[kind] for kind in types]
            assert model.cost(sites, types) == pytest.approx(
                calc.get_potential_energy(changed) - initial_energy, abs=1e-6
            )
        model.sweep(0.3, 500)
        model.sweep(0.3, 50, np.zeros(len(model.species)))
        atoms.symbols = [model.species[kind] for kind in model.types]
        assert model.accepted > 0 and model.energy == pytest.approx(calc.get_potential_energy(atoms), abs=1e-5)


@pytest.mark.parametrize("pbc", [True, (True, False, True)])
def test_domains_of_one_color_do_not_interact(pbc):
    from matscipy.neighbours import neighbour_list

    atoms = bulk("Cu", a=9.0).repeat((28, 24, 22))
    atoms.pbc, sites = pbc, np.arange(len(atoms), dtype=np.uint32)
    first, second = neighbour_list("ij", atoms, 15.0)
    domains_by_color = decompose_domains(atoms, sites, 15.0, np.random.default_rng(0))
    assert np.array_equal(
        np.sort(np.concatenate([domain for domains in domains_by_color for domain in domains])), sites
    )
    assert max(map(len, domains_by_color)) > 1
    for domains in domains_by_color:
        domain_indices = np.full(len(atoms), -1)
        for index, domain in enumerate(domains):
            domain_indices[domain] = index
        has_both_ends = (domain_indices[first] >= 0) & (domain_indices[second] >= 0)
        assert (domain_indices[first] == domain_indices[second])[has_both_ends].all()


@pytest.mark.parametrize("name", ["Onat2014", pytest.param("Wang2023", marks=pytest.mark.slow)])
def test_result_is_independent_of_thread_count(alloy, monkeypatch, name):
    final_numbers = []
    for threads in "12":
        monkeypatch.setenv("SROASE_NUM_THREADS", threads)
        atoms = alloy("fcc", (20, 11, 11), "CuNi" if name == "Onat2014" else "CoCrNi")
        run = sro.MonteCarlo(atoms, 800, calc=name, seed=1)
        run.run(2)
        assert run.route.startswith("compiled")
        final_numbers.append(atoms.numbers)
    assert np.array_equal(*final_numbers)
