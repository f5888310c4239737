"""Backward compatibility: released names, arguments and flags keep working, and stored files stay readable.

data/released.txt lists the interface, one item per line, and may only grow. After extending the interface, run this
file as a script: it adds the new items and never removes a line.
"""

import inspect
import pkgutil
import shutil
import typing
from pathlib import Path

import ase.db
import pytest

import sroase as sro
from sroase.cli.main import COMMANDS, build_parser

DATA = Path(__file__).parent / "data"
INTERFACE_LIST = DATA / "released.txt"
# Result classes that are not exported by name.
RESULTS = {
    "Averages": "sampling.averages:Averages",
    "Anneals": "workflows.anneal:Anneals",
    "Comparison": "workflows.predict.comparison:Comparison",
    "Profile": "order.profile:Profile",
    "Regions": "lattice.regions:Regions",
    "ClusterOrder": "order.clusters:ClusterOrder",
    "DesignResult": "design.result:DesignResult",
    "DiffusePattern": "order.scattering.pattern:DiffusePattern",
    "ElasticConstants": "properties.elastic_constants:ElasticConstants",
    "FaultEnergies": "properties.faults.result:FaultEnergies",
    "Label": "execution.label:Label",
    "LoopResult": "workflows.loop.result:LoopResult",
    "NIMMSolution": "models.nimm:NIMMSolution",
    "OrderSeries": "order.series:OrderSeries",
    "Phonons": "properties.phonons:Phonons",
    "Prediction": "workflows.predict.result:Prediction",
    "RegionResult": "design.regions.result:RegionResult",
    "Relaxation": "dynamics.relax:Relaxation",
    "SQSResult": "design.sqs.result:SQSResult",
    "Shells": "lattice.shells:Shells",
    "SurrogatePrediction": "surrogate.model:Prediction",
    "SiteEnergies": "properties.point_defects.result:SiteEnergies",
    "Strength": "properties.strength:Strength",
    "Survey": "workflows.survey.result:Survey",
    "TemperatureScan": "sampling.averages:TemperatureScan",
    "Transition": "workflows.transition.result:Transition",
    "VectorOrder": "order.vectors:VectorOrder",
    "WarrenCowley": "order.alpha:WarrenCowley",
}


def iter_signature_lines(name, function):
    """Yield ``name``, and one line for each way to pass each argument."""
    yield name
    parameters = [
        parameter
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name not in ("self", "cls")
    ]
    for position, parameter in enumerate(parameters):
        if typing.get_origin(parameter.annotation) is typing.Unpack:
            yield from (f"{name}({key}=) optional" for key in typing.get_args(parameter.annotation)[0].__annotations__)
        elif parameter.kind in (
            parameter.POSITIONAL_OR_KEYWORD,
            parameter.KEYWORD_ONLY,
        ) and not parameter.name.startswith("_"):
            if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
                yield f"{name}({parameter.name}) at {position}"
            yield f"{name}({parameter.name}=) {'required' if parameter.default is parameter.empty else 'optional'}"


def iter_python_interface():
    for name in sro.__all__:
        item = getattr(sro, name)
        is_python_class = inspect.isclass(item) and item.__init__.__class__.__name__ == "function"
        yield from iter_signature_lines(name, item) if is_python_class or inspect.isfunction(item) else [name]
        for member, value in inspect.getmembers(item) if is_python_class else ():
            owner = next((base for base in item.__mro__ if member in vars(base)), object)
            if not member.startswith("_") and owner.__module__.startswith("sroase"):
                yield from (
                    iter_signature_lines(f"{name}.{member}", value)
                    if inspect.isroutine(value) and callable(value)
                    else [f"{name}.{member}"]
                )


def iter_result_attributes():
    for name, import_path in RESULTS.items():
        result_class = pkgutil.resolve_name(f"sroase.{import_path}")
        fields = [field for base in result_class.__mro__ for field in inspect.get_annotations(base)]
        yield from (f"result {name}.{member}" for member in {*dir(result_class), *fields} if not member.startswith("_"))


def iter_command_options():
    for command in COMMANDS:
        parser = build_parser([command])._subparsers._group_actions[0].choices[command]
        for action in parser._actions:
            for flag in action.option_strings or [action.dest.upper()]:
                yield f"sroase {command} {flag} {'required' if action.required else 'optional'}"
                yield from (f"sroase {command} {flag} takes {value}" for value in action.choices or ())


def collect_interface():
    return {*iter_python_interface(), *iter_result_attributes(), *iter_command_options()}


def find_breaking_changes(released, present):
    """Return the items that were removed or became required. A required item may become optional."""
    removed = {line for line in released - present if line.replace(" required", " optional") not in present}
    owners = {line.split("(")[0] for line in released} | {" ".join(line.split()[:2]) for line in released}
    newly_required = {line for line in present - released if line.endswith(" required")}
    return removed | {line for line in newly_required if {line.split("(")[0], " ".join(line.split()[:2])} & owners}


def test_released_interface_is_present():
    assert find_breaking_changes(set(INTERFACE_LIST.read_text().splitlines()), collect_interface()) == set()


def test_interface_list_is_complete():
    assert collect_interface() - set(INTERFACE_LIST.read_text().splitlines()) == set(), (
        "run python tests/test_released.py"
    )


def test_breaking_change_is_detected():
    released = {"f", "f(a=) optional", "f(b=) required"}
    assert find_breaking_changes(released, {"f", "f(a=) optional", "f(b=) optional", "g(c=) required"}) == set()
    assert find_breaking_changes(released, released - {"f(a=) optional"}) == {"f(a=) optional"}
    assert find_breaking_changes(released, released | {"f(c=) required"}) == {"f(c=) required"}


def test_documented_import_works():
    from sroase.calculators.identity import describe_calculator

    assert describe_calculator(sro.get_calculator("EMT"))["name"] == "EMT"


READERS = {"target": sro.SROTarget, "interactions": sro.PairInteractions, "surrogate": sro.Surrogate}


@pytest.mark.parametrize(
    "path", sorted(path for kind in READERS for path in DATA.glob(f"{kind}-*.json")), ids=lambda path: path.name
)
def test_stored_document_round_trips(path, tmp_path):
    reader = sro.RegionTarget if "regions" in path.name else READERS[path.name.split("-")[0]]
    reader.read(path).write(tmp_path / "again.json")
    assert reader.read(tmp_path / "again.json").as_dict() == reader.read(path).as_dict()


def test_stored_design_record_is_complete():
    atoms = sro.read(DATA / "design-v1.extxyz")
    record = atoms.info["sro_design"]
    assert (record["seed"], record["designer"], record["converged"]) == (1, "ARMCDesigner", True)
    assert record["target"]["alpha"] == {"Cu-Ni": [-0.125]}
    assert sro.warren_cowley(atoms, 1)["Cu-Ni"].tolist() == record["alpha"]["Cu-Ni"] == [-0.125]


def test_stored_labels_are_reused(tmp_path):
    """labels-v1-calculators.db has the elastic constants of nickel from four calculators."""
    path = shutil.copy(DATA / "labels-v1-calculators.db", tmp_path / "labels.db")
    rows = {row.potential: row for row in ase.db.connect(path).select()}
    lennard_jones = sro.LAMMPS("lj/cut 5", "* * 0.5 2.28", elements=["Ni"])
    for name, calc in {"EMT": "EMT", "Onat2014": "Onat2014", "lj/cut": lennard_jones}.items():
        (label,) = sro.label([rows[name].toatoms()], calc, database=path, executor=1)
        assert label.reused and label.status == rows[name].status
    assert rows["EMT"].c11 == sro.label([rows["EMT"].toatoms()], "EMT", database=path, executor=1)[0]["C11"]
    assert ase.db.connect(path).get(potential="LennardJones").c11 > 0


if __name__ == "__main__":
    listed_items = set(INTERFACE_LIST.read_text().splitlines()) if INTERFACE_LIST.exists() else set()
    INTERFACE_LIST.write_text("".join(f"{line}\n" for line in sorted(listed_items | collect_interface())))
