"""CuNi surveys stored by earlier releases. "first" and "second" (both version 0.1.0) ran under Python 3.11."""

import shutil
from pathlib import Path

import ase.db
import pytest

import sroase as sro


@pytest.mark.parametrize("name", ["first", "second"])
def test_finished_labels_are_reused(name, tmp_path):
    path = shutil.copy(Path(__file__).parents[2] / "data" / f"labels-v1-survey-{name}.db", tmp_path / "work.db")
    rows = list(ase.db.connect(path).select("c44"))
    labels = sro.label([row.toatoms() for row in rows], "Onat2014", database=path, executor=1)
    assert [(label.reused, label["C44"]) for label in labels] == [(True, row.c44) for row in rows]
    assert (len(rows), ase.db.connect(path).count()) == (6, 7)


def test_repeated_survey_reuses_all_labels(tmp_path):
    """The cells are redesigned from their seeds, so a change to the swap search can invalidate their cache keys."""
    path = shutil.copy(Path(__file__).parents[2] / "data" / "labels-v1-survey-92bf4dd.db", tmp_path / "work.db")
    options = {"temperatures_K": 900, "sizes": 2, "cells": 2, "model": "rigid", "executor": 1}
    (row,) = sro.survey("CuNi", "Onat2014", database=path, **options).rows
    assert (row["ordered_cells"], row["random_cells"], ase.db.connect(path).count()) == (2, 2, 5)
