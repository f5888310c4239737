"""Detecting VASP jobs that stopped at NELM or were truncated, whose energies ASE reads like any others."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from ase import Atoms

FAILURE = "sroase_failure"  # Key of `Atoms.info`: why the energy of this structure is invalid.

_UNCONVERGED = "stopped at NELM without electronic convergence"
_TRUNCATED = "are from a truncated job"


def _read_integer(text: str, tag: str, default: int) -> int:
    """Return the value of an INCAR ``tag`` as echoed in OUTCAR or vasprun.xml."""
    match = re.search(rf'\b{tag}(?:\s*=|">)\s*(-?\d+)', text)
    return int(match[1]) if match else default


def _scan_outcar(text: str) -> tuple[Counter[int], bool]:
    """Return the electronic iterations of each ionic step (from 0), and whether the file is truncated."""
    iterations = Counter(int(step) - 1 for step in re.findall(r"-- Iteration\s*(\d+)\(", text))
    last_step = text.rpartition("-- Iteration")[2]
    has_energy = re.search(r"(?s)FREE ENERGIE OF THE ION-ELECTRON SYSTEM.*energy\(sigma->0\)[^\n]*\n", last_step)
    is_relaxation = _read_integer(text, "NSW", 0) > 1 and _read_integer(text, "IBRION", 0) > 0
    has_ended = "General timing" in last_step or "reached required accuracy" in last_step
    return iterations, not has_ended and (is_relaxation or not has_energy)


def _scan_vasprun(text: str) -> tuple[Counter[int], bool]:
    """As `_scan_outcar`, for vasprun.xml."""
    iterations = Counter(dict(enumerate(step.count("<scstep>") for step in text.split("<calculation>")[1:])))
    return iterations, "</modeling>" not in text


def mark_failed_steps(frames: Iterable[Atoms], path: str, format: str) -> Iterator[Atoms]:
    """The ``frames`` of the uncompressed file ``path``, with ``info[FAILURE]`` on each failed ionic step of VASP.

    If the last step failed, all are marked, since the earlier ones are not relaxed. Iterations are compared with NELM,
    because VASP 5 prints "EDIFF is reached" in either case.
    """
    if format not in ("vasp-out", "vasp-xml"):
        yield from frames
        return
    text = Path(path).read_text("latin-1")
    iterations, is_truncated = _scan_outcar(text) if format == "vasp-out" else _scan_vasprun(text)
    max_iterations = _read_integer(text, "NELM", 60)
    unconverged = {step for step, count in iterations.items() if count >= max_iterations > 1}
    for step, atoms in enumerate(frames):
        if is_truncated or unconverged & {step, max(iterations, default=0)}:
            atoms.info[FAILURE] = _TRUNCATED if is_truncated else _UNCONVERGED
        yield atoms
