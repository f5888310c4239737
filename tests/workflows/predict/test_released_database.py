"""Compatibility with labels-v1-work.db, which version 0.1.0 wrote with the calls below."""

import shutil
from pathlib import Path

import ase.db
import pytest

import sroase as sro

pytestmark = pytest.mark.filterwarnings("ignore::sroase.SROWarning")
PREDICT_OPTIONS = {"temperature_K": 800, "budget": 600, "size": 4, "sweeps": 300, "executor": 1}


@pytest.fixture
def database(tmp_path):
    return shutil.copy(Path(__file__).parents[2] / "data" / "labels-v1-work.db", tmp_path / "work.db")


def test_stored_rows_open_and_do_not_select_the_model(database):
    rows = ase.db.connect(database)
    checksums = {row.id: row.toatoms().positions.sum() for row in rows.select()}
    assert sro.predict("CuNi", "Onat2014", database=database, precision=0.05, **PREDICT_OPTIONS).model == "anneal"
    assert checksums and checksums == {key: rows.get(key).toatoms().positions.sum() for key in checksums}


def test_training_set_reuses_stored_labels(database):
    """The third cell is symmetric, and its stored label predates the saddle-point check, so it is recalculated."""
    stored_numbers = [row.numbers.tolist() for row in ase.db.connect(database).select(natoms=32)]
    atoms = sro.build_lattice("fcc", 2, "CuNi", a=3.6)
    labels = sro.training_set(atoms, "CuNi", "Onat2014", count=3, seed=1, database=database, executor=1)
    assert [label.atoms.numbers.tolist() for label in labels] == stored_numbers
    assert [label.reused for label in labels] == [True, True, False]
