"""A LAMMPS instance in the current process, and the evaluation of energy, forces and stress with it."""

import ctypes
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.cell import Cell
from ase.data import atomic_numbers, chemical_symbols
from ase.stress import full_3x3_to_voigt_6_stress, voigt_6_to_full_3x3_stress

from sroase.calculators.checks import check_elements
from sroase.calculators.lammps.script import INCLUDE_SUFFIX, Script, needs_charges
from sroase.core.errors import CalculationError, InputError, MissingExtraError
from sroase.core.extras import require
from sroase.core.threads import call_interruptibly

_BAR_PER_EV_A3 = 1.6021765e6  # LAMMPS's own factor for metal units, so that it cancels exactly
_UNQUOTED_WORD = re.compile(r"[\w*+./:=,-]+", re.ASCII)
_THERMO = "thermo_style custom pe c_virial[1]"  # LAMMPS computes only the quantities in its output.
_INTERRUPTIBLE_ATOM_COUNT = (
    50_000  # Above this size a force call can take seconds, so it runs in a thread that Ctrl-C does not wait for.
)
_MAX_DENSITY = 2.0  # atoms/angstrom^3, about 10 times diamond; limits the number of ghost atoms


def quote(word: str) -> str:
    """Quote ``word`` as a single LAMMPS argument, without variable expansion or comments."""
    if _UNQUOTED_WORD.fullmatch(word):
        return word
    quote_character = next((quote_character for quote_character in "\"'" if quote_character not in word), None)
    if quote_character is None or not word or not word.isprintable() or '"""' in word:
        raise InputError(f"Cannot quote {word!r} as one LAMMPS argument. Remove its line breaks or quotes.")
    return quote_character + word + quote_character


def _load_mpi() -> None:
    """Load the library of the mpich wheel, which is outside the search path of the dynamic loader."""
    try:
        files = metadata.files("mpich") or []
    except metadata.PackageNotFoundError:
        return
    for file in files:
        if re.fullmatch(r"libmpi\.(so\.\d+|\d+\.dylib)", file.name):
            ctypes.CDLL(str(file.locate()), ctypes.RTLD_GLOBAL)
            return


def _start_lammps(machine: str) -> Any:
    module = require("lammps", "lammps")
    arguments = ["-log", "none", "-screen", "none", "-nocite"]
    try:
        try:
            return module.lammps(name=machine, cmdargs=list(arguments))
        except OSError:  # Not loaded earlier, because a custom build may link to another MPI.
            _load_mpi()
            return module.lammps(name=machine, cmdargs=list(arguments))
    except OSError as error:
        windows_hint = " On Windows it also needs Microsoft MPI (MS-MPI), which is installed separately."
        raise MissingExtraError(
            f'The LAMMPS library did not load ({error}). Install it with: pip install "lammps[mpi]", '
            f"or put a custom build on the library path.{windows_hint * (sys.platform == 'win32')}"
        ) from error
    except (AttributeError, RuntimeError) as error:  # a version mismatch or a missing symbol
        raise MissingExtraError(
            f"The LAMMPS library does not match the Python module lammps ({error}). Install both from one build with "
            "'make install-python', or omit machine and remove the custom build from the library path."
        ) from error


def _convert_to_lammps_box(atoms: Atoms) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the lower-triangular box with minimal tilt, the wrapped positions, and the rotation to ASE's frame."""
    cell, pbc = atoms.cell.array.copy(), atoms.pbc
    positions = atoms.positions
    if not pbc.all():  # Along nonperiodic axes, the box encloses the atoms with a margin of 1 angstrom.
        cell[~pbc] = 0
        cell = Cell(cell).complete().array
        for axis in np.flatnonzero(~pbc).tolist():
            heights = positions @ cell[axis]
            positions = positions - (heights.min() - 1) * cell[axis]
            cell[axis] *= np.ptp(heights) + 2
    volume = np.linalg.det(cell)
    if abs(volume) * _MAX_DENSITY < len(atoms):
        raise InputError(f"{len(atoms)} atoms do not fit in {abs(volume):.3g} cubic angstrom. Check the cell's units.")
    if volume < 0:
        cell, positions = -cell, positions - cell.sum(axis=0)
    box = np.linalg.cholesky(cell @ cell.T)
    rotation = np.linalg.solve(box, cell)
    for row, axis in ((2, 1), (2, 0), (1, 0)):
        box[row] -= np.round(box[row, axis] / box[axis, axis]) * box[axis]
    scaled_positions = positions @ rotation.T @ np.linalg.inv(box)
    # Rounding must not put an atom on or past a face, where LAMMPS would move or lose it.
    return box, np.clip(scaled_positions % 1.0, 1e-14, 1 - 1e-14) @ box, rotation


class _NeighborListState(NamedTuple):
    """The state at the last neighbor list build: ``positions`` in ASE's frame, and ``x`` in LAMMPS's row order."""

    positions: np.ndarray
    x: np.ndarray
    row_indices: np.ndarray
    box: np.ndarray
    rotation: np.ndarray


def _write_potential_file(path: Path, content: bytes, source_path: str | None) -> None:
    """Write ``content`` to ``path``, or link to ``source_path`` if that is unchanged, which needs no disk space."""
    with suppress(OSError):
        if source_path is not None and os.path.isfile(source_path) and Path(source_path).read_bytes() == content:
            path.symlink_to(source_path)
            return
    path.write_bytes(content)


class LAMMPSEngine:
    """A LAMMPS instance with a loaded potential. A `CalculationError` closes it, and it must then be replaced.

    Atom type ``i + 1`` is ``elements[i]``. Each key of ``files`` in ``commands`` is replaced by the path of a temporary
    copy of that content, or of a link to its unchanged file in ``source_paths``. ``name`` identifies the potential in
    messages. If ``threads`` exceeds 1, LAMMPS uses the OpenMP variant of each style that has one. ``charges``, by
    symbol, replace the initial charges of the atoms.
    """

    def __init__(
        self,
        commands: Script,
        files: Mapping[str, bytes],
        *,
        name: str,
        elements: Sequence[str],
        atom_style: str,
        skin: float,
        machine: str,
        charges: Mapping[str, float] | None = None,
        threads: int = 1,
        source_paths: Mapping[str, str] | None = None,
    ) -> None:
        self._lmp = _start_lammps(machine)
        self.name, self.elements = name, tuple(elements)
        self._type_by_atomic_number = np.zeros(len(chemical_symbols), dtype=int)
        self._type_by_atomic_number[[atomic_numbers[symbol] for symbol in elements]] = range(1, len(elements) + 1)
        self._has_charges = atom_style == "charge"
        self._type_charges = np.array([charges[symbol] for symbol in elements]) if charges else None
        self._requires_charges = needs_charges(commands, files)
        self._atom_count = 0
        self._box_arguments = ""
        self._neighbor_state: _NeighborListState | None = None
        self._limit_threads: Callable[[], AbstractContextManager[object]] = nullcontext
        if threaded := threads > 1 and self._lmp.has_package("OPENMP"):
            from threadpoolctl import ThreadpoolController

            # LAMMPS silently skips the work of threads that OpenMP does not start. The thread count is state of the
            # calling thread, which other libraries and instances modify.
            self._limit_threads = partial(ThreadpoolController().limit, limits=threads, user_api="openmp")
        if self._lmp.extract_setting("world_size") != 1:
            raise InputError("This calculator runs LAMMPS on one MPI rank. Start Python without mpirun.")
        if hasattr(self._lmp, "set_show_error"):
            self._lmp.set_show_error(False)
        with tempfile.TemporaryDirectory(prefix="sroase-") as directory:
            self._private_paths = paths = {word: str(Path(directory, word.strip("{}"))) for word in files}
            for word, content in files.items():
                for placeholder in files if word.endswith(INCLUDE_SUFFIX + "}") else ():
                    content = content.replace(placeholder.encode(), quote(paths[placeholder]).encode())
                _write_potential_file(Path(paths[word]), content, (source_paths or {}).get(word))
            for line in [
                *([f"package omp {threads}", "suffix omp"] if threaded else []),
                "units metal",
                f"atom_style {atom_style}",
                "atom_modify map array sort 0 0",
                "region box prism 0 20 0 20 0 20 0 0 0 units box",
                f"create_box {len(elements)} box",
                "mass * 1.0",
                f"neighbor {skin!r} bin",
                "neigh_modify once yes",
                "compute energies all pe/atom",
                "compute total all reduce sum c_energies",
                "compute virial all pressure NULL virial",
                _THERMO,
                *(" ".join(quote(paths.get(word, word)) for word in words) for words in commands),
            ]:
                self.run_command(line)

    def close(self) -> None:
        """Free the instance."""
        self._lmp.close()

    @contextmanager
    def use_lammps(self) -> Iterator[Any]:
        """Yield the ``lammps`` object. Any error in the block closes the engine and is raised as `CalculationError`."""
        try:
            yield self._lmp
        except Exception as error:  # The lammps module raises bare Exception.
            self.close()
            cause = re.split(r"\s*(?:For more information|Last input line|Last command)", str(error))[0]
            for placeholder, path in sorted(self._private_paths.items(), key=lambda item: -len(item[1])):
                cause = cause.replace(path, placeholder)
            raise CalculationError(f"LAMMPS stopped: {' '.join(cause.split())}") from error

    def run_command(self, line: str) -> None:
        """Run one line of LAMMPS input. User-supplied text must be escaped with `quote`."""
        self._box_arguments = ""  # A command such as an NPT run may change the box.
        with self.use_lammps() as lmp, self._limit_threads():
            lmp.command(line)

    def get_atom_array(self, name: str) -> np.ndarray:
        """Return a writable view of a per-atom array, valid until the next command. "id" maps rows to atoms."""
        return self._lmp.numpy.extract_atom(name)[: self._atom_count]

    def _prepare_box(self, box: np.ndarray, pbc: np.ndarray, atom_count: int) -> None:
        (x, _, _), (xy, y, _), (xz, yz, z) = box.tolist()
        box_arguments = (
            f"x final 0 {x!r} y final 0 {y!r} z final 0 {z!r} xy final {xy!r} xz final {xz!r} yz final {yz!r} "
            f"boundary {' '.join('p' if periodic else 'f' for periodic in pbc)}"
        )
        if self._atom_count and atom_count != self._atom_count:
            self.run_command("delete_atoms group all")
            self._atom_count = 0
        if box_arguments != self._box_arguments:
            if self._atom_count:
                self.get_atom_array("x")[:] = 0  # The origin is inside every box, so change_box loses no atom.
            self.run_command(f"change_box all {box_arguments} units box")
            self._box_arguments = box_arguments
        if not self._atom_count:
            center = (box.sum(axis=0) / 2).tolist()
            with self.use_lammps() as lmp:
                lmp.create_atoms(atom_count, list(range(1, atom_count + 1)), [1] * atom_count, center * atom_count)
            self._atom_count = atom_count

    def load(self, atoms: Atoms) -> tuple[np.ndarray, np.ndarray]:
        """Replace the current structure by ``atoms``, and return the ``box`` (3, 3) and the ``rotation`` (3, 3).

        The rows of the box span the lattice of the cell with minimal tilt, and the atoms are wrapped into it. A LAMMPS
        vector ``v`` is ``v @ rotation`` in ASE's frame. Velocities and masses are unchanged.
        """
        types = self._type_by_atomic_number[atoms.numbers]
        if not types.all():
            check_elements(self.name, self.elements, atoms.symbols)
        if not (np.isfinite(atoms.positions).all() and np.isfinite(atoms.cell.array).all()):
            raise InputError("The structure has NaN or infinite positions or cell vectors. Check its source.")
        if not atoms.cell.array[atoms.pbc].any(axis=1).all():
            raise InputError("A periodic direction has no cell vector. Set atoms.cell or atoms.pbc.")
        box, positions, rotation = _convert_to_lammps_box(atoms)
        self._prepare_box(box, atoms.pbc, len(atoms))
        self.get_atom_array("id")[:] = np.arange(1, len(atoms) + 1)
        self.get_atom_array("x")[:] = positions
        self.get_atom_array("type")[:] = types
        if self._has_charges:
            self.get_atom_array("q")[:] = self._get_charges(atoms, types)
        return box, rotation

    def _get_charges(self, atoms: Atoms, types: np.ndarray) -> np.ndarray:
        if self._type_charges is not None:
            return self._type_charges[types - 1]
        if self._requires_charges and not atoms.get_initial_charges().any():
            raise InputError(
                f"{self.name} has a Coulomb term, but the structure has no initial charges. Set the charge of each "
                f"of {', '.join(self.elements)} with charges= in sroase.LAMMPS, or with --charges."
            )
        return atoms.get_initial_charges()

    def _run_force_call(self, command: str) -> None:
        def run() -> None:
            with self._limit_threads():
                self._lmp.command(command)

        with self.use_lammps():
            if self._atom_count > _INTERRUPTIBLE_ATOM_COUNT:
                call_interruptibly(run)
            else:
                run()

    def compute(self, atoms: Atoms) -> dict[str, Any]:
        """Return ASE's results dictionary for ``atoms``, independent of earlier calls."""
        box, rotation = self.load(atoms)
        self._run_force_call("run 0 post no")
        row_indices = np.argsort(self.get_atom_array("id"))
        self._neighbor_state = _NeighborListState(
            atoms.positions.copy(), self.get_atom_array("x").copy(), row_indices, box, rotation
        )
        return self._extract_results(atoms, self._neighbor_state, per_atom=True)

    def require_atomic_energies(self) -> None:
        """Enable per-atom energies in `compute_with_cached_neighbors`, starting from the next `compute`."""
        self.run_command(f"{_THERMO} c_total")

    def compute_with_cached_neighbors(self, atoms: Atoms, *, per_atom: bool) -> dict[str, Any]:
        """Evaluate new species and positions in the same cell, with the neighbor lists of the last `compute`.

        The caller must ensure that these lists still contain every pair within the cutoff.
        """
        assert (neighbor_state := self._neighbor_state) is not None
        count_with_ghosts = int(self._lmp.extract_setting("nall"))
        ids, types = (self._lmp.numpy.extract_atom(name, nelem=count_with_ghosts) for name in ("id", "type"))
        types[:] = self._type_by_atomic_number[atoms.numbers][ids - 1]
        self.get_atom_array("x")[:] = (
            neighbor_state.x
            + ((atoms.positions - neighbor_state.positions) @ neighbor_state.rotation.T)[self.get_atom_array("id") - 1]
        )
        self._run_force_call("run 1 pre no post no")  # Without an integrator, one step is one force call.
        return self._extract_results(atoms, neighbor_state, per_atom=per_atom)

    def _extract_results(self, atoms: Atoms, neighbor_state: _NeighborListState, *, per_atom: bool) -> dict[str, Any]:
        _, _, row_indices, box, rotation = neighbor_state
        energy = self._lmp.get_thermo("pe")
        results = {
            "energy": energy,
            "free_energy": energy,
            "forces": self.get_atom_array("f").take(row_indices, axis=0) @ rotation,
        }
        if per_atom:
            results["energies"] = self._lmp.numpy.extract_compute("energies", 1, 1)[row_indices]  # per atom, vector
        if not (self._lmp.get_natoms() == len(atoms) and np.isfinite(energy) and np.isfinite(results["forces"]).all()):
            self.close()
            raise CalculationError("LAMMPS returned non-finite energy or forces. Check for atoms that overlap.")
        volume = abs(np.linalg.det(atoms.cell.array))
        if volume > 0:
            pressure = self._lmp.numpy.extract_compute("virial", 0, 1)[[0, 1, 2, 5, 4, 3]]  # global, vector
            stress = voigt_6_to_full_3x3_stress(pressure) * (-box.diagonal().prod() / volume / _BAR_PER_EV_A3)
            results["stress"] = full_3x3_to_voigt_6_stress(rotation.T @ stress @ rotation)
        return results
