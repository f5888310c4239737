import functools
import math
import shutil
import threading
from pathlib import Path

import ase.db
import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.calculator import FileIOCalculator
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones

from sroase.calculators.catalogue import get_calculator
from sroase.core.errors import InputError, SROWarning
from sroase.execution.keys import describe_function, hash_json
from sroase.properties.elastic import ElasticFilter
from sroase.workflows.labelling import label

DATA = Path(__file__).parents[1] / "data"


def build_cells(count, species=("Cu", "Ni"), a=3.56):
    rng, structures = np.random.default_rng(0), []
    for _ in range(count):
        structures.append(bulk("Ni", a=a, cubic=True).repeat(2))
        structures[-1].symbols = rng.permutation(np.resize(species, 32))
    return structures


def get_energy(atoms):
    return atoms.get_potential_energy()


def test_labels_match_direct_calculation_for_any_worker_count(tmp_path):
    structures, calc = build_cells(6, ("Co", "Cr", "Ni")), get_calculator("Wang2023")
    direct = [ElasticFilter(atoms, calc=get_calculator("Wang2023")).run() for atoms in structures]
    serial = label(structures, calc, executor=1)
    parallel = label(structures, calc, executor=2, database=tmp_path / "labels.db")
    stored = label(structures[::-1], calc, database=tmp_path / "labels.db")[::-1]
    assert (
        [result.values for result in serial]
        == [result.values for result in parallel]
        == [result.values for result in stored]
    )
    assert [result.reused for result in parallel + stored] == [False] * 6 + [True] * 6
    for result, atoms, relaxed in zip(stored, structures, direct, strict=True):
        assert result.atoms == atoms
        assert result["C44"] == pytest.approx(relaxed.info["C44"], abs=1e-6)
        assert np.allclose(result.relaxed.positions, relaxed.positions)
    rows = ase.db.connect(tmp_path / "labels.db").select("c11>100", potential="Wang2023", status="ok")
    assert sorted(row.c11 for row in rows) == sorted(result["C11"] for result in serial)


def test_cache_distinguishes_potential_settings_and_structure(tmp_path):
    run = functools.partial(label, database=tmp_path / "labels.db", executor=1)
    original = [bulk("Cu", cubic=True)]
    displaced = [original[0].copy()]
    displaced[0].positions[0] += 1e-5
    first_results = [
        run(original, EMT()),
        run(original, EMT(asap_cutoff=True)),
        run(original, EMT(), settings={"clamped": True}),
        run(displaced, EMT()),
        run(original, EMT(), function=get_energy),
        run(original, LennardJones(), function=get_energy),
        run(original, LennardJones(sigma=2.3), function=get_energy),
    ]
    assert not any(result.reused for (result,) in first_results)
    assert run(original, EMT(), settings={"clamped": False})[0].reused
    assert run(original, LennardJones(sigma=2.3), function=get_energy)[0].values == first_results[-1][0].values


def test_function_key_depends_on_inputs_but_not_on_logs(tmp_path):
    def get_function_key(source, **scope):
        exec(source, scope)
        return hash_json(describe_function(scope["f"]))

    reading_source = "def g(a): return CALC.get_potential_energy(a) * N\ndef f(a): return g(a)"
    keys = [
        get_function_key(reading_source, CALC=EMT(), N=1),
        get_function_key(reading_source, CALC=EMT(), N=2),
        get_function_key(reading_source, CALC=LennardJones(), N=1),
    ]
    assert len({*keys, get_function_key(reading_source.replace("* N", "/ N"), CALC=EMT(), N=1)}) == 4
    assert get_function_key("\n\n" + reading_source, CALC=EMT(), N=1) == keys[0]
    logging_source, log = "def f(a):\n CALLS.append(1)\n open(LOG, 'a').write('x')\n return 1", tmp_path / "calls.txt"
    initial_key = get_function_key(logging_source, CALLS=[], LOG=log)
    log.write_text("x")
    assert get_function_key(logging_source, CALLS=[1], LOG=log) == initial_key


def test_failures_are_recorded_and_retried(tmp_path):
    structures, failure_flag, progress_counts = build_cells(4), tmp_path / "broken", []
    failing_numbers = structures[1].numbers

    def evaluate_or_fail(atoms):
        if failure_flag.exists() and (atoms.numbers == failing_numbers).all():
            raise ZeroDivisionError('it\'s "broken"; 1e5')
        return {"size": len(atoms), "Odd name": 2.0, "energy": 3.0}

    failure_flag.touch()
    run = functools.partial(label, structures, evaluate_or_fail, database=tmp_path / "labels.db", executor=1)
    labels = run(progress=lambda _, done, total: progress_counts.append(done))
    assert [result.status for result in labels] == ["ok", "failed", "ok", "ok"] and progress_counts == [0, 1, 2, 3, 4]
    assert math.isnan(labels[1]["size"])
    failure_flag.unlink()
    assert run(retry=False)[1].reason == 'ZeroDivisionError: it\'s "broken"; 1e5'
    assert [result.reused for result in run()] == [True, False, True, True]
    assert run()[1].values == {"size": 32, "Odd name": 2, "energy": 3}
    assert len(ase.db.connect(tmp_path / "labels.db")) == 4


def test_unstable_structures_are_marked(tmp_path):
    for _ in range(2):
        fcc, bcc = label([bulk("Cu"), bulk("Cu", "bcc", a=2.87)], EMT(), executor=1, database=tmp_path / "labels.db")
        assert fcc.ok and bcc.status == "unstable" and bcc.reason
    assert label(build_cells(1), lambda atoms: math.nan, executor=1)[0].status == "unstable"
    assert "must return a number" in label(build_cells(1), lambda atoms: "high", executor=1)[0].reason


def test_duplicates_are_calculated_once_and_input_is_unchanged():
    calls, (atoms,) = [], build_cells(1)

    def reset_species(atoms):
        calls.append(1)
        atoms.numbers[:] = 1
        return 1

    labels = label([atoms, atoms.copy()], reset_species, executor=1)
    assert len(calls) == 1 and labels[1].reused and labels[0].atoms == atoms == build_cells(1)[0]


def test_unpicklable_function_runs_in_main_process():
    lock = threading.Lock()
    with pytest.warns(SROWarning, match="cannot be sent"):
        assert label(build_cells(1), lambda atoms: float(lock.locked()))[0]["value"] == 0


def test_file_calculator_gets_one_directory_per_structure(tmp_path):
    class Writer(FileIOCalculator):
        implemented_properties = ["energy", "forces"]

        def execute(self):
            Path(self.directory, "out").write_text(str(self.atoms.numbers[:8].sum()))

        def read_results(self):
            self.results = {"energy": float(Path(self.directory, "out").read_text())}

    calc, structures = Writer(directory=tmp_path / "work", command="unused"), build_cells(3)
    labels = label(structures, calc, function=get_energy, executor=1)
    assert [result["value"] for result in labels] == [atoms.numbers[:8].sum() for atoms in structures]
    assert len(list(tmp_path.glob("work/*/out"))) == 3 and calc.directory == str(tmp_path / "work")


def test_label_rejects_invalid_input_before_calculating(tmp_path):
    (tmp_path / "notes.db").write_text("not a database, but long enough to look like a header " * 4)
    ase.db.connect(tmp_path / "later.db").write(bulk("Cu"), label_format=2)
    for arguments, options, message in [
        ((build_cells(1)[0], EMT()), {}, "list of structures"),
        ((build_cells(1),), {}, "no calculator"),
        ((build_cells(1, ("Co", "Ni")), EMT()), {}, "no parameters for Co"),
        ((build_cells(1), EMT()), {"settings": {"strian": 1}}, "Unknown setting"),
        ((build_cells(1), EMT()), {"settings": {"strain": 1}}, "`strain` is 1"),
        ((build_cells(1), EMT()), {"executor": 0}, "at least 1"),
        ((build_cells(1), EMT()), {"executor": [2]}, "executor must be"),
        ((build_cells(1), EMT()), {"executor": "two"}, "neither an address"),
        ((build_cells(1), EMT()), {"database": tmp_path / "notes.db"}, "as an ASE database"),
        ((build_cells(1), EMT()), {"database": tmp_path / "later.db"}, "Upgrade"),
        ((build_cells(1), EMT()), {"database": tmp_path / "none" / "labels.db"}, "Cannot write"),
        ((build_cells(1), EMT()), {"database": tmp_path / "labels.json"}, "SQLite"),
    ]:
        with pytest.raises(InputError, match=message):
            label(*arguments, **options)


def test_format_1_database_is_reused(tmp_path):
    shutil.copy(DATA / "labels-v1.db", tmp_path / "labels.db")
    nickel = bulk("Ni", a=3.5, cubic=True)
    (stored,) = label([nickel], get_calculator("Wang2023"), database=tmp_path / "labels.db", executor=1)
    assert stored.reused
    assert stored["C11"] == pytest.approx(
        ElasticFilter(nickel, calc=get_calculator("Wang2023")).run().info["C11"], 1e-5
    )
