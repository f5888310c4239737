import json
import os
import pickle
import shutil
import subprocess
import sys

import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.calculator import Calculator
from ase.calculators.eam import EAM
from ase.calculators.emt import EMT
from ase.calculators.lammpslib import LAMMPSlib
from ase.calculators.lj import LennardJones
from ase.calculators.mixing import LinearCombinationCalculator
from ase.calculators.morse import MorsePotential

from sroase.calculators.catalogue import get_calculator
from sroase.calculators.identity import describe_calculator
from sroase.calculators.lammps.calculator import LAMMPS, MEAM


class Model:
    def __init__(self):
        self._atom_counts = []

    def train(self, value):
        self.parameters = np.full(100, value)
        return self

    def predict(self, atoms):
        self._atom_counts.append(len(atoms))
        return self.parameters.sum()


class CustomCalculator(Calculator):
    implemented_properties = ["energy"]

    def __init__(self, depth=1.0, weight=1.0, shape=abs):
        super().__init__()
        self._depth, self.model, self.shape = depth, Model().train(weight), shape
        self.calls, self.cache, self.last = 0, {}, None

    def cache_positions(self, atoms):
        self.cache[len(atoms)] = self.last = atoms.positions

    def calculate(self, atoms, properties, changes):
        super().calculate(atoms, properties, changes)
        self.calls += 1
        self.cache_positions(atoms)
        self.results["energy"] = self.shape(self._depth) * self.model.predict(atoms)


def make_power_function(exponent):
    return lambda value: value**exponent


def test_descriptions_are_distinct_and_unchanged_by_use(files, tmp_path, wang):
    (eam,) = files("Onat2014")
    edited = tmp_path / eam.name
    edited.write_text(eam.read_text().replace("0.5957203073046090E-02", "0.5957E-02"))

    def make_lammpslib(path, order="Ni Cu"):
        commands = ["pair_style eam/alloy", f"pair_coeff * * {path} {order}"]
        return LAMMPSlib(lmpcmds=commands, atom_types={"Ni": 1, "Cu": 2})

    calculators = [
        *(wang, get_calculator("Onat2014"), EMT(), EMT(asap_cutoff=True), MorsePotential()),
        *(
            LennardJones(sigma=2.0),
            LennardJones(sigma=2.1),
            make_lammpslib(eam),
            make_lammpslib(edited),
            make_lammpslib(eam, "Cu Ni"),
        ),
        *(LAMMPS("lj/cut 5", f"* * {depth} 2", elements=["Ni"]) for depth in (1, 2)),
        *(EAM(potential=str(path)) for path in (eam, edited)),
        *(LinearCombinationCalculator([EMT(), LennardJones()], [1, weight]) for weight in (1, 2)),
        *(
            CustomCalculator(),
            CustomCalculator(depth=2.0),
            CustomCalculator(weight=2.0),
            CustomCalculator(shape=make_power_function(2)),
            CustomCalculator(shape=make_power_function(3)),
        ),
    ]
    initial_descriptions = [describe_calculator(calc) for calc in calculators]
    assert len({json.dumps(description, allow_nan=False) for description in initial_descriptions}) == len(calculators)
    for calc, description in zip(calculators, initial_descriptions, strict=True):
        calc.get_potential_energy(bulk("Ni", cubic=True))
        assert describe_calculator(calc) == description == json.loads(json.dumps(description))
    assert [description["name"] for description in initial_descriptions[:3]] == ["Wang2023", "Onat2014", "EMT"]


def test_description_is_independent_of_file_path(files, tmp_path, wang):
    copies = [shutil.copy(path, tmp_path / f"{index} b") for index, path in enumerate(files("Wang2023"))]
    assert describe_calculator(MEAM(*copies, elements=wang.elements)) == describe_calculator(wang)
    (eam,) = files("Onat2014")
    moved = shutil.copy(eam, tmp_path / "moved.eam.alloy")
    for create_calculator in (
        lambda path: LAMMPSlib(lmpcmds=["pair_style eam/alloy", f"pair_coeff * * {path} Ni"], log_file=f"{path}.log"),
        lambda path: LAMMPS("eam/alloy", f"* * {path} Ni", elements=["Ni"]),
        lambda path: EAM(potential=str(path)),
    ):
        assert describe_calculator(create_calculator(eam)) == describe_calculator(create_calculator(moved))


def test_description_is_identical_in_another_process(wang, tmp_path):
    calculators = [wang, EMT(), LinearCombinationCalculator([EMT(), LennardJones()], [1, 2])]
    code = (
        "import json, pickle, sys; from sroase.calculators.identity import describe_calculator as describe;"
        "print(json.dumps([describe(calc) for calc in pickle.load(sys.stdin.buffer)]))"
    )
    environment = {**os.environ, "PYTHONHASHSEED": "7", "PYTHONPATH": os.pathsep.join(sys.path)}
    output = subprocess.check_output(
        [sys.executable, "-c", code], input=pickle.dumps(calculators), env=environment, cwd=tmp_path
    )
    assert output.decode().strip() == json.dumps([describe_calculator(calc) for calc in calculators])


@pytest.mark.parametrize("value", [1, "two"])
def test_identity_method_defines_settings(value):
    calc = EMT()
    calc.identity = lambda: {"version": value}
    assert describe_calculator(calc)["settings"] == {"version": value}
