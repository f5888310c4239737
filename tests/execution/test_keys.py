"""Cache keys are a stored format. Each literal here is the key of release 92bf4dd.

If one changes, users' labels are calculated again. Change a literal only together with the version of its method.
"""

import numpy as np
import pytest
from ase import Atoms
from ase.calculators.emt import EMT
from ase.calculators.mixing import SumCalculator
from ase.constraints import FixAtoms

import sroase as sro
from sroase.execution.keys import describe_function, hash_json
from sroase.execution.method import LabelMethod
from sroase.execution.task import StructureTask
from sroase.fitting.fit_result import TermOptions
from sroase.fitting.thermal.alchemical import AlchemicalMeasurement, AlchemicalTask
from sroase.properties.faults.slip import FaultTask, SlipRelaxation, UnfaultedRelaxation
from sroase.properties.method import resolve_methods
from sroase.properties.point_defects.relaxation import DefectRelaxation, DefectTask, HostRelaxation
from sroase.workflows.loop.training_data import EnergyMethod
from sroase.workflows.predict.annealing import AnnealRunner, AnnealTask
from sroase.workflows.survey.alloy import SurveyAlloy

NEP_HEADER = "nep4 2 Cu Ni\ncutoff 4.5 4 100 100\nn_max 1 0\nbasis_size 2 2\nl_max 4 0 0\nANN 3 0\n"
NEP_PARAMETER_COUNT = 2 * 24 + 1 + 36 + 6


def build_atoms(**options):
    return Atoms("CuNi", positions=[[0, 0, 0], [1.5, 1.5, 1.5]], cell=[3, 3, 3], pbc=True, **options)


def build_vibration(atoms):
    sites, types = np.arange(2), np.array([[0, 1]])
    return AlchemicalTask(atoms, atoms, sites, atoms.numbers, 800.0, True, types, np.ones((1, 2, 9)), 2.0, 7, 0.3)


# For each kind of task: its function, and the task on given atoms.
TASKS = {
    "anneal": (
        AnnealRunner,
        lambda atoms: AnnealTask(atoms, 800.0, {"cutoffs": [2.7]}, TermOptions(2, False), True, 0.01, 100, 400, 7),
    ),
    "thermal_fit": (AlchemicalMeasurement, build_vibration),
    "unfaulted_cell": (lambda: UnfaultedRelaxation(True, 300), StructureTask),
    "fault": (
        lambda: SlipRelaxation(("intrinsic",), 300),
        lambda atoms: FaultTask(atoms, np.eye(3)[0], np.eye(3)[1], 6, "stack"),
    ),
    "host": (lambda: HostRelaxation(True, 300), StructureTask),
    "defect": (
        lambda: DefectRelaxation(build_atoms(), np.zeros(2, bool), np.zeros((2, 3)), "host", 300, True),
        lambda atoms: DefectTask(atoms, (1,), 29, 2),
    ),
    "survey_rigid": (lambda: SurveyAlloy({"Cu": 0.5, "Ni": 0.5}, "fcc", 2, "rigid", 7), StructureTask),
    "survey_anneal": (lambda: SurveyAlloy({"Cu": 0.5, "Ni": 0.5}, "fcc", 2, "anneal", 7), StructureTask),
}
EXPECTED_KEYS = {
    "anneal": "h71e3371ddd50c4095fe7d755d060927b",
    "thermal_fit": "h3418390d01562f2752b7063c8c94477d",
    "unfaulted_cell": "h2375d970eafb3a017726365de0490031",
    "fault": "h6373374dfc6cb29e9f58a81d25b7d077",
    "host": "had89f390fe9d59a5de1aa9eb2a507910",
    "defect": "hc4d1138592a90e758065adde1fb747f1",
    "survey_rigid": "h604207070878510a194a914c192da80c",
    "survey_anneal": "h248bfeb4f933285478c15cf3c5f48abb",
    "C11": "heda94d507bea0dfe6cb51f5a25a557cc",
    "stacking_fault": "h83f6debf19ece141c166cdf74e90e865",
    "strength": "h31488933970fb74383a3440ee0c54590",
    "vacancy_energy": "h8b268e15db351ca7f24f52b4ed0d9c32",
    "hydrogen_binding": "h419c9ca3fc94946f0928862fb1a97f65",
    "EMT": "he9a4ef5744a2018c3bb6a54c85169d81",
    "Onat2014": "h0aa6917d16908ec749f5b6322efd54b3",
    "Wang2023": "h41e16eab68dc6947beb3614c2a6fbb09",
    "lj/cut": "h1271d29a2e9c78f1372b1704ef77cd21",
    "NIMM": "h49a57497672bb826e37c33fbc22591d4",
    "NEP": "h57c65112ec65198ca60ff08706524f6b",
    "sum": "hc165c6250583712c02f19593c3fab85c",
}


@pytest.mark.parametrize("name", TASKS)
def test_task_key_is_unchanged(name):
    build_function, build_task = TASKS[name]
    atoms = build_atoms(info={"note": 1}, constraint=FixAtoms([0]))
    assert LabelMethod(EMT(), build_function()).get_task_key(build_task(atoms)) == EXPECTED_KEYS[name]


@pytest.mark.parametrize("name", ["C11", "stacking_fault", "strength", "vacancy_energy", "hydrogen_binding"])
def test_property_key_is_unchanged(name):
    positions = [[0, 0, 0], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]]
    atoms = Atoms("Cu2Ni2", scaled_positions=positions, cell=[3.5] * 3, pbc=True).repeat(2)
    (method,) = resolve_methods(EMT(), properties=name, settings={"fault": {"relax_cell": False}})  # as in the release
    assert method.get_task_key(StructureTask(atoms)) == EXPECTED_KEYS[name]


def build_calculator(name, directory):
    if name == "NEP":
        pytest.importorskip("nep_adapters")
        (directory / "nep.txt").write_text(NEP_HEADER + "0.25\n" * NEP_PARAMETER_COUNT)
        return sro.get_calculator(directory / "nep.txt")
    if name == "NIMM":
        return sro.NIMMCalculator(sro.PairInteractions({"Cu-Ni": [0.03, -0.01]}))
    if name == "lj/cut":
        return sro.LAMMPS("lj/cut 5", "* * 0.5 2.28", elements=["Cu", "Ni"])
    if name == "sum":
        return SumCalculator([EMT(), build_calculator("NEP", directory), build_calculator("lj/cut", directory)])
    return sro.get_calculator(name)


class VersionedFunction:
    __module__ = "user_script"

    def identity(self):
        return 1

    def __call__(self, atoms):
        return atoms.get_potential_energy()


@pytest.mark.parametrize("name", ["EMT", "Onat2014", "Wang2023", "lj/cut", "NIMM", "NEP", "sum"])
def test_calculator_key_is_unchanged(name, tmp_path):
    method = LabelMethod(build_calculator(name, tmp_path), VersionedFunction())
    assert method.get_method_key(build_atoms()) == EXPECTED_KEYS[name]


def test_unrelaxed_energy_key_is_that_of_python_3_11():
    assert EnergyMethod(EMT()).get_method_key(build_atoms()) == "h322b6c642e4f62d23013945ef57a0d8e"


def test_provenance_record_is_not_in_the_key():
    method = LabelMethod(EMT(), VersionedFunction())
    keys = [
        method.get_task_key(StructureTask(build_atoms(info=info))) for info in ({}, {"sro_provenance": "x"}, {"a": 1})
    ]
    assert keys[0] == keys[1] != keys[2]


SCRIPT = """
import dataclasses
SCALE, calls = 2, []

def get_offset():
    return 1

@dataclasses.dataclass
class Model:
    weight: int = 5

    def predict(self, atoms):
        return self.weight * len(atoms)

def function(atoms, *, power=3):
    calls.append(1)
    return SCALE * Model().predict(atoms) ** power + get_offset()
"""


@pytest.fixture
def load_script(tmp_path):
    """A function that runs source text as a new script file and returns its variables."""

    def load(source):
        path = tmp_path / f"script{len(list(tmp_path.iterdir()))}.py"
        path.write_text(source)
        variables = {"__name__": "__main__"}
        exec(compile(source, str(path), "exec"), variables)
        return variables

    return load


def get_function_key(function):
    return hash_json(describe_function(function))


def test_function_key_depends_on_source_only(load_script):
    """The literal holds under every version of Python, which a key from bytecode would not."""
    reformatted = "# A comment.\n" + SCRIPT.replace("2, []", "2, [1]").replace(" + get", "+get")
    assert {get_function_key(load_script(source)["function"]) for source in (SCRIPT, reformatted)} == {
        "hc50a1ab20e4d4bd1b5ad067bbaabad4d"
    }


@pytest.mark.parametrize("has_source", [True, False])
def test_each_edit_changes_the_function_key(load_script, has_source):
    def get_key(source):
        variables = {"__name__": "__main__"}
        exec(source, variables)
        return get_function_key((load_script(source) if has_source else variables)["function"])

    edits = [("2, []", "4, []"), ("return 1", "return 2"), ("weight *", "weight /"), ("=3", "=4"), (" + get", " - get")]
    edits += [("int = 5", "int = 6")]
    assert len({get_key(SCRIPT), *(get_key(SCRIPT.replace(*edit)) for edit in edits)}) == 1 + len(edits)
    assert get_key(SCRIPT) == get_key(SCRIPT)


def test_lambdas_on_one_line_have_different_keys(load_script):
    functions = load_script("functions = [lambda atoms: 1, lambda atoms: 2]")["functions"]
    assert len(set(map(get_function_key, functions))) == 2


def test_source_that_was_edited_after_import_is_not_used(load_script, tmp_path):
    function, edited = load_script(SCRIPT)["function"], SCRIPT.replace(" + get", " - get")
    (tmp_path / "script0.py").write_text(edited)
    assert get_function_key(function) != get_function_key(load_script(edited)["function"])
