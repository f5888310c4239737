"""NEP files: small random models against the published formulas, and UNEP-v1 if it is available."""

import pickle

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111
from ase.calculators.fd import calculate_numerical_forces, calculate_numerical_stress

import sroase as sro
from sroase.calculators.identity import describe_calculator

pytest.importorskip("nep_adapters")

RNG = np.random.default_rng(1)
INPUTS, NEURONS, CUTOFF = 6, 3, 4.5  # two radial inputs, then four angular ones
NETWORK = RNG.uniform(-1, 1, (2, (INPUTS + 2) * NEURONS))
RADIAL, ANGULAR = RNG.uniform(-0.3, 0.3, (2, 2, 2, 3)), RNG.uniform(-0.3, 0.3, (2, 2, 1, 3))  # centre, other, n, k
SCALES = np.array([0.5, 0.7, 0.1, 0.1, 0.1, 0.1])
HEADER = f"cutoff {CUTOFF} 4 100 100\nn_max 1 0\nbasis_size 2 2\nl_max 4 0 0\nANN {NEURONS} 0\n"


def format_values(*parts):
    return "".join(f"{value:.17e}\n" for part in parts for value in np.ravel(part))


def make_legacy_file(tag="nep4", network=(NETWORK, 0.3), scales=SCALES):
    functions = [part.transpose(2, 3, 0, 1) for part in (RADIAL, ANGULAR)]
    return f"{tag} 2 Cu Ni\n{HEADER}{format_values(*network, *functions, scales)}"


def make_current_file(scales=SCALES):
    values = format_values(NETWORK, 0.3, RADIAL, ANGULAR)
    fields = f"nep 2 Cu Ni\nformat_version 1\nmodel nep # plain\n{HEADER.lower()}energy_reference -3 -5\n"
    return f"{fields}@ q_scaler 6\n{format_values(scales)}@ parameters {len(values.split())}\n{values}"


@pytest.fixture
def load(tmp_path):
    def make(text):
        (tmp_path / "my model").write_text(text)
        return sro.get_calculator(tmp_path / "my model")

    return make


def make_sample():
    atoms = bulk("Cu", a=3.6).repeat((2, 1, 2))
    atoms.symbols[0] = "Ni"
    atoms.rattle(0.1, seed=1)
    return atoms


def test_dimer_energy_matches_published_formulas_in_both_layouts(load):
    r, scales = 2.4, SCALES * [1, 1, 0, 0, 0, 0]
    chebyshev = np.cos(np.arange(3) * np.arccos(2 * (r / CUTOFF - 1) ** 2 - 1))
    basis = (chebyshev + 1) / 2 * (1 + np.cos(np.pi * r / CUTOFF)) / 2
    expected = []
    for centre in (0, 1):
        inputs = np.r_[RADIAL[centre, 1 - centre] @ basis, np.zeros(4)] * scales
        weights, biases, out = np.split(NETWORK[centre], [INPUTS * NEURONS, (INPUTS + 1) * NEURONS])
        expected.append(out @ np.tanh(weights.reshape(NEURONS, INPUTS) @ inputs - biases) - 0.3)
    dimer = Atoms("CuNi", [[0, 0, 0], [0, 0, r]])
    assert load(make_legacy_file(scales=scales)).get_property("energies", dimer) == pytest.approx(expected, abs=1e-9)
    assert load(make_current_file(scales)).get_property("energies", dimer) + [3, 5] == pytest.approx(expected, abs=1e-9)
    assert load(make_current_file()).get_forces(make_sample()) == pytest.approx(
        load(make_legacy_file()).get_forces(make_sample()), abs=1e-12
    )


@pytest.mark.parametrize(
    "text",
    [
        make_legacy_file(),
        make_legacy_file("nep3", (NETWORK[0], 0.3)),
        make_legacy_file("nep5", (NETWORK[0], 0.1, NETWORK[1], 0.2, 0.3)),
        make_legacy_file("nep4_charge1", (NETWORK[0], [0.1] * 3, NETWORK[1], [-0.2] * 3, 1.0, 0.3)),
    ],
    ids=["nep4", "nep3", "nep5", "charges"],
)
def test_forces_and_stress_match_finite_differences(load, text):
    atoms = make_sample()
    atoms.calc = load(text)
    assert atoms.get_forces() == pytest.approx(calculate_numerical_forces(atoms, 1e-4), abs=1e-4)
    assert atoms.get_stress() == pytest.approx(calculate_numerical_stress(atoms, 1e-5), abs=1e-4)
    assert abs(atoms.get_forces()).max() > 0.01
    assert atoms.calc.reach == (None if "charge" in text else CUTOFF)


def test_version_3_has_one_network_for_all_elements(load):
    shared, repeated = (
        make_legacy_file("nep3", (NETWORK[0], 0.3)),
        make_legacy_file("nep4", (NETWORK[0], NETWORK[0], 0.3)),
    )
    assert load(shared).get_potential_energy(make_sample()) == load(repeated).get_potential_energy(make_sample())


def test_open_directions_have_no_images(load):
    calc, slab = load(make_legacy_file()), fcc111("Cu", (2, 2, 3), vacuum=0.5)
    padded = fcc111("Cu", (2, 2, 3), vacuum=10, periodic=True)
    assert calc.get_potential_energy(slab) == pytest.approx(calc.get_potential_energy(padded), abs=1e-9)
    apart = calc.get_potential_energy(Atoms("Cu2", [[0, 0, 0], [0, 0, calc.reach + 1e-6]]))
    assert apart == pytest.approx(2 * calc.get_potential_energy(Atoms("Cu")), abs=1e-12)


def test_pickled_calculator_needs_no_file(load, tmp_path):
    calc = load(make_legacy_file())
    before = describe_calculator(calc)
    assert (
        describe_calculator(load(make_legacy_file().replace("\n", "\r\n")))
        == before
        != describe_calculator(load(make_current_file()))
    )
    (tmp_path / "my model").unlink()
    twin = pickle.loads(pickle.dumps(calc))
    assert twin.get_potential_energy(make_sample()) == calc.get_potential_energy(make_sample())
    with pytest.raises(sro.InputError, match="no parameters for Fe"):
        twin.get_potential_energy(bulk("Fe"))


@pytest.mark.parametrize(
    "text, cause",
    [
        (make_legacy_file()[:900], "header needs"),
        (make_legacy_file() + "1.0\n", "header needs"),
        (make_legacy_file()[:-4], "truncated"),
        (make_current_file()[:-300], "header needs"),
        (make_legacy_file().replace("n_max 1 0\n", ""), "no line 'n_max'"),
        (make_legacy_file().replace("Cu Ni", "Cu"), "2 elements"),
        (make_legacy_file("nep4_dipole"), "cannot run"),
    ],
    ids=range(7),
)
def test_corrupt_file_is_rejected_before_library_call(load, text, cause):
    with pytest.raises(sro.InputError, match=cause):
        load(text)


@pytest.mark.parametrize("cutoff", [f"{CUTOFF} 4", f"{CUTOFF} 4 100 100 -1 -1 0.65"])
def test_legacy_cutoff_lines_match_current_format(load, cutoff):
    zbl = "zbl 1.3 2.6" + (" 0.65" if "-1" not in cutoff else "")
    text = make_legacy_file("nep4_zbl").replace("cutoff", "zbl 1.3 2.6 0.65\ncutoff")
    old_text = make_legacy_file("nep4_zbl").replace(f"cutoff {CUTOFF} 4 100 100", f"{zbl}\ncutoff {cutoff}")
    dimer = Atoms("CuNi", [[0, 0, 0], [0, 0, 1.2]])
    assert load(old_text).get_potential_energy(dimer) == load(text).get_potential_energy(dimer)


@pytest.mark.parametrize(
    "text, feature",
    [
        (make_current_file().replace("l_max", "smooth_cutoff 3\nl_max"), "smooth_cutoff 3"),
        (make_legacy_file().replace("l_max", "new_field 1\nl_max"), "new_field"),
        (make_current_file().replace("model nep", "model qnep3"), "qnep3"),
        (make_legacy_file().replace("100 100", "100 100 2.5 2 -1"), "covalent radii"),
    ],
    ids=range(4),
)
def test_unsupported_feature_is_named(load, text, feature):
    with pytest.raises(sro.InputError, match=feature):
        load(text)


def test_unep_describes_copper_and_cu_al_ordering(files):
    files("UNEP-v1")
    calc = sro.get_calculator("unep-v1", download=False)
    assert (calc.potential_name, calc.reach) == ("UNEP-v1", 6.0)
    # PBE, on which it was trained, gives fcc copper a lattice constant of 3.62 to 3.64 angstrom.
    assert calc.get_stress(bulk("Cu", a=3.61))[0] < 0 < calc.get_stress(bulk("Cu", a=3.65))[0]
    ordered = bulk("Cu", a=3.69, cubic=True)
    ordered.symbols[0] = "Al"
    pure = 3 * calc.get_potential_energy(bulk("Cu", a=3.63)) + calc.get_potential_energy(bulk("Al", a=4.04))
    assert -0.25 < (calc.get_potential_energy(ordered) - pure) / 4 < -0.1
