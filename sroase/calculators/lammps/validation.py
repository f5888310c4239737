"""Validate the commands and files of a potential by evaluating a two-atom cell.

Many pair styles crash on malformed files. They are validated in a subprocess, which runs this module.
"""

import os
import pickle
import re
import subprocess
import sys
from collections.abc import Callable, Mapping, Sequence

from ase import Atoms

from sroase.calculators.lammps.eam_files import has_valid_grid
from sroase.calculators.lammps.engine import LAMMPSEngine
from sroase.calculators.lammps.script import Script, restore_paths
from sroase.core.errors import CalculationError, InputError, MissingExtraError
from sroase.core.files import PathLike

_RENAMED_STYLES = {"meam/c": "meam", "reax/c": "reaxff", "reax": "reaxff"}
_SAFE_COMMANDS = ("pair_style", "pair_coeff", "pair_modify", "kspace_style", "kspace_modify")  # A fix may crash.
_ISOLATED_OFFSET, _BOND_LENGTH = 9.0, 2.5  # angstrom
_REPORTED_ERRORS = (CalculationError, InputError, MissingExtraError)
_RESULT_MARKER = b"\nsroase-trial:"  # Separates the result from the output of pair styles.


def _is_safe_in_process(script: Script, contents: Mapping[str, bytes]) -> bool:
    """Return whether LAMMPS reports errors in this input without crashing. Styles without files always do."""
    if any(words[0] not in _SAFE_COMMANDS for words in script):
        return False
    style = re.sub(r"/(opt|omp)$", "", script[0][1])
    if style in ("eam", "eam/alloy", "eam/fs", "eam/he", "adp"):
        return all(map(has_valid_grid, contents.values()))
    if style == "meam":  # The MEAM parser overflows on more than three indices.
        return not any(re.search(rb"(?m)^[^#\n]*\((?:[^,\n]*,){3}", content) for content in contents.values())
    return not contents


def _evaluate_dimer(
    create_engine: Callable[[], LAMMPSEngine], elements: Sequence[str], *, bonded: bool
) -> LAMMPSEngine:
    # Missing coefficients are detected only in a run. Ewald sums need nonzero charges that sum to zero.
    second_position = [0, 0, _BOND_LENGTH] if bonded else [_ISOLATED_OFFSET] * 3
    engine = create_engine()
    engine.compute(Atoms([elements[0]] * 2, [[0, 0, 0], second_position], charges=[1, -1], cell=[20] * 3, pbc=True))
    return engine


def _evaluate_in_subprocess(create_engine: Callable[[], LAMMPSEngine], elements: Sequence[str]) -> None:
    """Evaluate the dimer in a subprocess. Re-raise its exception, or raise `CalculationError` if it crashed."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-P", "-m", __name__]
    process = subprocess.run(
        command, input=pickle.dumps((create_engine, elements)), capture_output=True, env=environment
    )
    _, marker, payload = process.stdout.rpartition(_RESULT_MARKER)
    if not marker:
        last_output = (process.stderr or process.stdout).decode(errors="replace").strip().splitlines()[-1:]
        message = f"It crashed LAMMPS during validation, with exit status {process.returncode}."
        raise CalculationError(" ".join([message, *last_output]))
    if error := pickle.loads(payload):
        raise error


def validate_potential(
    create_engine: Callable[[], LAMMPSEngine],
    script: Script,
    contents: Mapping[str, bytes],
    paths: Mapping[str, PathLike],
    elements: Sequence[str],
) -> LAMMPSEngine | None:
    """Raise `InputError` if the potential cannot be evaluated. Return the engine if it ran in this process."""
    try:
        if _is_safe_in_process(script, contents):
            return _evaluate_dimer(create_engine, elements, bonded=False)
        _evaluate_in_subprocess(create_engine, elements)
    except CalculationError as error:
        cause = restore_paths(str(error), contents, paths)
        raise InputError(f"The potential did not load. {cause} {_get_remedy(cause, script)}") from None
    return None


def _get_remedy(message: str, script: Script) -> str:
    styles = [re.sub(r"/(kk|omp)$", "", word) for word in script[0]]
    if old_style := next((style for style in styles if style in _RENAMED_STYLES), None):
        return f"The pair style {old_style} is now called {_RENAMED_STYLES[old_style]}. Use that name."
    if re.search("Unrecognized pair style|no longer available", message):
        return "Check the name of the pair style, or use a build of LAMMPS that has it."
    if "attribute q" in message:
        return "Set the charge of each element with charges= in sroase.LAMMPS, or with --charges."
    return "Check its files, coefficients and commands."


def _main() -> None:
    create_engine, elements = pickle.load(sys.stdin.buffer)
    captured_error = None
    try:
        _evaluate_dimer(create_engine, elements, bonded=True).close()
    except _REPORTED_ERRORS as error:
        captured_error = error
    sys.stdout.buffer.write(_RESULT_MARKER + pickle.dumps(captured_error))
    sys.stdout.flush()
    os._exit(0)  # Skip exit handlers, which could print after the result.


if __name__ == "__main__":
    _main()
