"""Tests of MACE, SevenNet and CHGNet with the real packages. Each test is skipped if its package is missing."""

import copy
import importlib.util
import json
import os
import pickle

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk

from sroase.calculators.catalogue import get_calculator
from sroase.calculators.checks import check_calculator, supports_atomic_energies
from sroase.calculators.identity import describe_calculator
from sroase.core.errors import InputError, MissingExtraError
from sroase.properties.elastic import ElasticFilter

pytestmark = pytest.mark.filterwarnings("ignore")
needs_mace = pytest.mark.skipif(not importlib.util.find_spec("mace"), reason="needs mace-torch")
needs_chgnet = pytest.mark.skipif(not importlib.util.find_spec("chgnet"), reason="needs chgnet")


def save_small_model(path, *, seed=0, scaled=True, **changes):
    importlib.import_module("mace")  # Import mace first: it sets an option that e3nn needs to load its constants.
    import torch
    from e3nn import o3
    from mace import modules

    torch.manual_seed(seed)
    options = {
        "r_max": 4.0,
        "num_bessel": 4,
        "num_polynomial_cutoff": 5,
        "max_ell": 2,
        "interaction_cls": modules.RealAgnosticResidualInteractionBlock,
        "interaction_cls_first": modules.RealAgnosticInteractionBlock,
        "num_interactions": 2,
        "num_elements": 2,
        "hidden_irreps": o3.Irreps("4x0e+4x1o"),
        "MLP_irreps": o3.Irreps("4x0e"),
        "atomic_energies": np.array([-1.0, -2.0]),
        "avg_num_neighbors": np.float64(12),
        "atomic_numbers": [28, 29],
        "correlation": 3,
        "gate": torch.nn.functional.silu,
        **changes,
    }
    scaling = {"atomic_inter_scale": 1.7, "atomic_inter_shift": 0.2} if scaled else {}
    torch.save((modules.ScaleShiftMACE if scaled else modules.MACE)(**options, **scaling), path)
    return path


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return save_small_model(tmp_path_factory.mktemp("mace") / "small.model")


def compute_copper_stress(calc, a):
    return Atoms(bulk("Cu", a=a), calculator=calc).get_stress()[0]


def make_sample():
    atoms = bulk("Ni", a=3.55, cubic=True)
    atoms.symbols[0] = "Cu"
    atoms.rattle(0.05, seed=1)
    return atoms


@needs_mace
@pytest.mark.parametrize(
    "changes",
    [{}, {"scaled": False}, {"pair_repulsion": True, "distance_transform": "Agnesi", "correlation": 2, "max_ell": 3}],
)
def test_model_file_matches_mace_calculator(tmp_path, changes):
    path = save_small_model(tmp_path / "a b.model", **changes)
    from mace.calculators import MACECalculator

    calc, reference = get_calculator(path), MACECalculator(model_paths=str(path), default_dtype="float64")
    for name in ("energy", "forces", "stress"):  # The stored coupling coefficients are float32.
        assert calc.get_property(name, make_sample()) == pytest.approx(
            reference.get_property(name, make_sample()), abs=1e-7
        )
    assert np.abs(calc.results["forces"]).max() > 1e-4
    assert calc.results["forces"].dtype == np.float64


@needs_mace
def test_model_keeps_energy_and_identity_after_pickling(model, tmp_path, capsys):
    import torch

    calc = get_calculator(model)
    assert torch.get_default_dtype() == torch.float32 and not capsys.readouterr().out
    initial_description = describe_calculator(calc)
    energy = calc.get_potential_energy(make_sample())
    for restored in (pickle.loads(pickle.dumps(calc)), copy.deepcopy(calc)):
        restored.reset()
        assert restored.get_potential_energy(make_sample()) == pytest.approx(energy, abs=1e-12)
        assert describe_calculator(restored) == initial_description
    assert (
        describe_calculator(get_calculator(model, trust=True))
        == initial_description
        == json.loads(json.dumps(initial_description))
    )
    assert (
        describe_calculator(get_calculator(save_small_model(tmp_path / "other.model", seed=1))) != initial_description
    )
    with pytest.raises(InputError, match="no parameters for Fe"):
        check_calculator(calc, ["Ni", "Fe"])


@needs_mace
def test_bulk_modulus_matches_energy_curvature(model):
    atoms = bulk("Ni", a=3.55)
    atoms.calc = get_calculator(model)
    elastic = ElasticFilter(atoms, relax_cell=False, strain=1e-4)
    elastic.run()
    volumes = atoms.get_volume() * np.array([0.999, 1, 1.001])
    energies = [atoms.calc.get_potential_energy(bulk("Ni", a=(4 * volume) ** (1 / 3))) for volume in volumes]
    expected = volumes[1] * np.diff(energies, 2)[0] / np.diff(volumes)[0] ** 2 * 160.21766
    assert elastic.constants.bulk_modulus == pytest.approx(expected, rel=1e-3)


@needs_mace
def test_mace_mp0_loads_from_mace_cache(model, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    cached = tmp_path / "mace" / "20231203mace128L1_epoch199model"
    with pytest.raises(InputError, match=f"Save https.* as {cached}"):
        get_calculator("mace-mp-0", download=False)
    cached.parent.mkdir(exist_ok=True)
    cached.write_bytes(model.read_bytes())
    calc = get_calculator("mace-mp-0", download=False)
    assert calc.get_forces(make_sample()).dtype == np.float64
    assert describe_calculator(calc)["name"] == "MACE-MP-0"


class DirectoryCreatingPickle:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (self.path,)


@needs_mace
def test_untrusted_model_file_executes_no_code(model, tmp_path):
    importlib.import_module("mace")
    import torch

    directory, path = tmp_path / "made", tmp_path / "bad.model"
    for save in (torch.save, lambda item, path: path.write_bytes(pickle.dumps(item))):
        save(DirectoryCreatingPickle(str(directory)), path)
        with pytest.raises(InputError, match="trust=True"):
            get_calculator(path)
    # Python source stored with a tensor product would be executed by a plain load.
    tampered = torch.load(model, weights_only=False)
    graph = tampered.products[0].symmetric_contractions.contractions[0].graph_opt_main
    graph._code += f"\nimport os; os.makedirs({str(directory)!r}, exist_ok=True)\n"
    torch.save(tampered, path)
    get_calculator(path).get_forces(make_sample())
    assert not directory.exists()
    get_calculator(path, trust=True)
    assert directory.exists()


@needs_mace
def test_truncated_model_is_rejected(model, tmp_path):
    path = tmp_path / "cut.model"
    path.write_bytes(model.read_bytes()[:5000])
    for trust in (False, True):
        with pytest.raises(InputError, match="cut.model"):
            get_calculator(path, trust=trust)


@pytest.mark.slow
@needs_chgnet
def test_chgnet_bulk_modulus_matches_equation_of_state(capsys):
    atoms = bulk("Cu", a=3.6)
    atoms.calc = calc = get_calculator("chgnet")
    initial_description = describe_calculator(calc)
    elastic = ElasticFilter(atoms)
    relaxed = elastic.run()
    assert relaxed.info["stable"] and not capsys.readouterr().out
    volumes = relaxed.get_volume() * np.array([0.999, 1.001])
    stresses = [calc.get_stress(bulk("Cu", a=(4 * volume) ** (1 / 3)))[0, 0] for volume in volumes]
    assert relaxed.info["bulk_modulus"] == pytest.approx(np.diff(stresses)[0] / 0.002 * 160.21766, abs=1.0)
    assert (
        describe_calculator(pickle.loads(pickle.dumps(calc)))
        == describe_calculator(copy.deepcopy(calc))
        == initial_description
    )
    with pytest.raises(InputError, match="no parameters for Cf"):
        check_calculator(calc, ["Cf"])


@pytest.mark.slow
@pytest.mark.parametrize("name, package, reach", [("SevenNet-0", "sevenn", 25.0), ("CHGNet", "chgnet", 24.0)])
def test_pretrained_model_describes_copper_and_is_picklable(name, package, reach, capsys):
    if not importlib.util.find_spec(package):
        pytest.skip(f"needs {package}")
    calc = get_calculator(name.lower())
    assert not capsys.readouterr().out and calc.reach == reach
    # PBE gives fcc copper a lattice constant of 3.62 to 3.64 angstrom, so the pressure changes sign around it.
    assert compute_copper_stress(calc, 3.58) < 0 < compute_copper_stress(calc, 3.67)
    atoms, initial_description = make_sample(), describe_calculator(calc)
    assert supports_atomic_energies(calc, atoms)
    energy, forces = calc.get_potential_energy(atoms), calc.get_forces(atoms)
    assert calc.get_property("energies", atoms).sum() == pytest.approx(energy, abs=1e-4)
    step = np.zeros((4, 3))
    step[0, 0] = 0.02
    displaced_energies = [
        calc.get_potential_energy(Atoms(atoms, positions=atoms.positions + s * step)) for s in (1, -1)
    ]
    assert (displaced_energies[1] - displaced_energies[0]) / 0.04 == pytest.approx(forces[0, 0], abs=0.01)
    restored = pickle.loads(pickle.dumps(calc))
    restored.reset()
    assert restored.get_potential_energy(atoms) == pytest.approx(energy, abs=1e-5)
    assert describe_calculator(restored) == initial_description and restored.reach == reach
    with pytest.raises(InputError, match="no parameters for Cf"):
        check_calculator(calc, ["Cf"])


@pytest.mark.parametrize("name, package", [("MACE-MP-0", "mace"), ("CHGNet", "chgnet"), ("SevenNet-0", "sevenn")])
def test_missing_package_error_gives_install_command(name, package):
    if importlib.util.find_spec(package):
        pytest.skip(f"{package} is installed")
    with pytest.raises(MissingExtraError, match=f"pip install.*{package}"):
        get_calculator(name, download=False)


def test_missing_model_file_is_rejected(tmp_path):
    with pytest.raises(InputError, match="no MACE model file"):
        get_calculator(tmp_path / "absent.model")


@needs_mace
def test_ungrouped_layers_of_mace_0_3_6_load(tmp_path):
    path = save_small_model(tmp_path / "old.model")
    import torch
    from e3nn import o3

    legacy_model = torch.load(path, weights_only=False)
    legacy_model.interactions[1].linear = o3.Linear("4x0e+4x0e+4x1o+4x1o+4x1o+4x2e+4x2e", "4x0e+4x1o+4x2e")
    torch.save(legacy_model, path)
    restricted_energy, trusted_energy = (
        get_calculator(path, trust=trust).get_potential_energy(make_sample()) for trust in (False, True)
    )
    assert restricted_energy == pytest.approx(trusted_energy, abs=1e-6)


@needs_mace
def test_atomic_energy_depends_only_on_receptive_field(model):
    calc = get_calculator(model)
    assert calc.reach == 8.0

    def compute_first_atom_energy(symbols):  # The chain has one neighbor on each side within the cutoff.
        chain = Atoms(symbols, [[0, 0, 2.5 * index] for index in range(5)], cell=[30] * 3)
        return calc.get_property("energies", chain)[0]

    assert compute_first_atom_energy("Ni5") == pytest.approx(compute_first_atom_energy("Ni4Cu"), abs=1e-13)
    assert compute_first_atom_energy("Ni5") != pytest.approx(compute_first_atom_energy("Ni2CuNi2"), abs=1e-13)
