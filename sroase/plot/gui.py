"""Display of structures in ``ase gui``, colored by per-atom alpha.

ASE's ``view`` drops custom arrays, so the frames are passed as an extxyz file to a subprocess that runs `_run_gui`.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Unpack

import numpy as np
from ase import Atoms

from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import InputError
from sroase.core.files import PathLike
from sroase.core.types import StructureLike
from sroase.core.validation import validate_choice
from sroase.design.designer import Designer
from sroase.io.extxyz import write_extxyz
from sroase.io.read import iread
from sroase.lattice.local_structure import STRUCTURE_TYPES
from sroase.lattice.shells import ShellOptions
from sroase.order.alpha import WarrenCowley, annotate_per_atom_alpha, count_order
from sroase.order.frames import as_frames, make_shell_finder
from sroase.structure.conversion import as_atoms
from sroase.structure.results import REGION_ARRAYS

_READY_MESSAGE = "ready"
_STRUCTURE_COLORS = ("#f2f2f2", "#66cc66", "#ee6666", "#6666ee", "#e6b800")  # Other, fcc, hcp, bcc and surface.
_REMEDY = "Run it on a desktop or over 'ssh -X', or write a file with 'sroase analyze -o' and open that elsewhere."


@insert_shared_arguments
def view(
    source: StructureLike | Iterable[StructureLike] | PathLike | Designer,
    shells: int | None = None,
    *,
    color: str | None = None,
    **options: Unpack[ShellOptions],
) -> subprocess.Popen[str]:
    """Open ``ase gui`` with the atoms colored by `per_atom_alpha`. This requires a display.

    Args:
        source: A structure, a list of structures, a file or a designer. Multiple frames, or a designer's trajectory,
            are animated.
        shells: The number of shells. Default: 2, or the number that ``cutoffs`` or ``coordination`` defines.
        color: An array such as ``"alpha1_Co_Cr"``, or ``"species"``. A cell with defects also has ``"region_code"``
            and ``"defect_distance"``. Default: the pair with the strongest order in the first shell.
        {shell_options}

    Returns:
        The GUI process, once its window is open.

    Example:
        >>> import sroase as sro
        >>> atoms = sro.build_lattice("bcc", 3, "NiAl", a=2.88)
        >>> atoms.symbols = "NiAl" * 27
        >>> sro.view(atoms, color="alpha1_Al_Ni").wait()  # doctest: +SKIP
        0
    """
    check_display()
    if isinstance(source, Designer):
        trajectory = source.trajectory
        frames: Iterable[Any] = iread(trajectory) if isinstance(trajectory, str | os.PathLike) else [source.atoms]
        return _open_window(((atoms, count_order(atoms, source.shells)) for atoms in frames), color)
    frames = map(as_atoms, iread(source) if isinstance(source, str | os.PathLike) else as_frames(source))
    get_shells = make_shell_finder(shells, **options)
    return _open_window(((atoms, count_order(atoms, get_shells(atoms))) for atoms in frames), color)


def check_display() -> None:
    """Raise `InputError` if no display is available."""
    if sys.platform not in ("win32", "darwin") and not os.environ.get("DISPLAY"):
        raise InputError(f"Cannot open ase gui: there is no display. {_REMEDY}")


def _open_window(frames: Iterable[tuple[Atoms, WarrenCowley]], color: str | None = None) -> subprocess.Popen[str]:
    """Start the GUI process for (structure, order) pairs, and return when its window is open."""
    with tempfile.TemporaryDirectory(prefix="sroase-") as directory:
        path = Path(directory, "design.extxyz")
        magnitudes = _write_frames(path, frames)
        first_shell = [name for name in magnitudes if name.startswith("alpha1_")]
        color = color or max(first_shell, key=magnitudes.__getitem__, default="species")
        command = [sys.executable, "-m", __name__, str(path), validate_choice("color", color, ["species", *magnitudes])]
        with tempfile.TemporaryFile("w+") as error_log:
            process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=error_log, text=True)
            assert process.stdout is not None
            with process.stdout:
                is_ready = any(line.strip() == _READY_MESSAGE for line in process.stdout)
            if not is_ready:
                process.wait()
                error_log.seek(0)
                cause = error_log.read().strip().rpartition("\n")[2]
                raise InputError(f"Cannot open ase gui ({cause}). It needs Python's tkinter and a display. {_REMEDY}")
    return process


def _write_frames(path: Path, frames: Iterable[tuple[Atoms, WarrenCowley]]) -> dict[str, float]:
    """Write the frames. Return the absolute mean, in the last frame, of each array that all frames have."""
    magnitudes: dict[str, float] | None = None
    with open(path, "w", encoding="utf-8") as handle:
        for atoms, order in frames:
            annotated = annotate_per_atom_alpha(atoms, order)
            write_extxyz(handle, annotated)
            names = [name for name in annotated.arrays if name.startswith("alpha") or name in REGION_ARRAYS[1:]]
            names = [name for name in names if magnitudes is None or name in magnitudes]
            magnitudes = {name: float(np.nan_to_num(abs(annotated.arrays[name].mean()))) for name in names}
    if magnitudes is None:
        raise InputError("There is no frame to show. Give at least one structure.")
    return magnitudes


def _run_gui(path: PathLike, color: str) -> None:
    from ase.gui.gui import GUI
    from ase.gui.images import Images
    from matplotlib import colormaps
    from matplotlib.colors import to_hex

    frames = list(iread(path))
    gui: Any = GUI(Images(frames))
    if color == "region_code":
        gui.colormode, gui.colormode_data = color, (list(_STRUCTURE_COLORS), 0, len(STRUCTURE_TYPES))
    elif color != "species":
        limit = max(float(np.abs(np.nan_to_num(atoms.arrays[color])).max()) for atoms in frames) or 1.0
        gui.colormode = color
        gui.colormode_data = (
            [to_hex(rgb) for rgb in colormaps["RdBu_r"](np.linspace(0.1, 0.9, 25))],
            0 if color in REGION_ARRAYS else -limit,
            limit,
        )
    gui.draw()
    if len(frames) > 1:
        gui.movie()
        gui.movie_window.play()
    print(_READY_MESSAGE, flush=True)
    sys.stdout = sys.stderr  # The parent has closed the pipe.
    gui.run()


if __name__ == "__main__":
    _run_gui(*sys.argv[1:])
