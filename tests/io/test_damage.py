"""A truncated or corrupted file gives an error, a warning or the correct structure."""

from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk
from hypothesis import given, settings
from hypothesis import strategies as st

import sroase as sro
from sroase.core.warning import capture_warnings
from sroase.structure.occupancy import count_species_amounts

DATA = Path(__file__).parents[1] / "data"
GENERATED_FILES = ["a.extxyz", "POSCAR", "a.data", "a.dump", "a.cif", "bestsqs.out"]
SAMPLE_FILES = ["programs/stress.cfg", "programs/thirds_rndstr.in", "files/origin2.cif", "files/XDATCAR"]
# ATAT files have no atom count, so a missing line is undetectable.
FILES_WITHOUT_COUNT = ("bestsqs.out", "thirds_rndstr.in")


def read_if_valid(name, text):
    """Return the first structure in ``text``, or None after an error or a warning."""
    Path(name).write_text(text)
    with capture_warnings(silent=True) as messages:
        try:
            atoms = sro.read(name, index=0, types="Mo,Ta" if name.endswith(".cfg") else None)
        except sro.InputError as error:
            assert name in str(error)
            return None
    return None if messages else atoms


def load_original(source):
    if source in SAMPLE_FILES:
        return Path(source).name, (DATA / source).read_text()
    atoms = bulk("Cu", a=3.7, cubic=True)
    atoms.symbols = ["Co", "Cr", "Co", "Cu"]
    atoms.rattle(0.05, seed=1)
    sro.write(source, atoms)
    return source, Path(source).read_text()


def assert_correct_or_reported(name, intact, damaged):
    expected, actual = read_if_valid(name, intact), read_if_valid(name, damaged)
    assert expected is not None
    if actual is not None:
        assert count_species_amounts(actual) == pytest.approx(count_species_amounts(expected))
        assert actual.numbers.tolist() == expected.numbers.tolist() and actual.pbc.all()
        np.testing.assert_allclose(actual.cell, expected.cell, atol=1e-6)
        np.testing.assert_allclose(actual.positions, expected.positions, atol=1e-6)


@pytest.mark.parametrize("source", GENERATED_FILES + SAMPLE_FILES)
@settings(max_examples=20)
@given(data=st.data())
def test_truncated_file_is_correct_or_reported(source, data):
    name, text = load_original(source)
    length = len(text) - data.draw(st.integers(1, 40) | st.integers(1, len(text)))
    if name in FILES_WITHOUT_COUNT and "\n" in text[length - 1 : length + 1]:
        length -= 2 - (text[length] == "\n")
    assert_correct_or_reported(name, text, text[: max(length, 0)])


@pytest.mark.parametrize("source", GENERATED_FILES + SAMPLE_FILES)
@settings(max_examples=20)
@given(data=st.data())
def test_corrupted_line_is_correct_or_reported(source, data):
    name, text = load_original(source)
    lines = text.splitlines(keepends=True)
    line_index = data.draw(st.integers(0, len(lines) - 1))
    line = lines[line_index]
    changes = [line * 2, line.rstrip("\n") + " ", "\0" * len(line), "slurmstepd: error: job 17 cancelled\n" + line]
    lines[line_index] = data.draw(st.sampled_from(changes + [""] * (name not in FILES_WITHOUT_COUNT)))
    assert_correct_or_reported(name, text, "".join(lines))
