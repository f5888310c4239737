"""Writing structures."""

import copy
import io
import os
import re
import shutil
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TextIO

from ase import Atoms

from sroase.core.errors import InputError
from sroase.core.files import PathLike, check_writable, write_atomically, write_sidecar
from sroase.core.provenance import attach_steps, get_current_steps, get_steps
from sroase.core.types import StructureLike
from sroase.core.warning import warn
from sroase.io.atat import write_atat
from sroase.io.elements import TYPE_ORDER, TypesLike, order_species, parse_types
from sroase.io.extxyz import get_current_results, write_extxyz
from sroase.io.formats import get_output_format, strip_compression_suffix
from sroase.io.lammps_write import write_data, write_dump
from sroase.io.poscar import write_poscar
from sroase.io.stream import COMPRESSORS
from sroase.structure.composition import VACANCY, parse_species
from sroase.structure.conversion import as_atoms, drop_vacancy_markers, find_partial_occupancy
from sroase.structure.sites import list_site_species


def _write_cif(handle: TextIO, atoms: Atoms) -> None:
    """Write ``atoms`` in the space group P1, with any partial occupancies."""
    from ase.io.cif import write_cif_image

    # ASE's structural formula lists every atom on one line, which exceeds the CIF line limit, and its formula sum
    # counts each mixed site as its majority species.
    is_mixed = find_partial_occupancy(atoms) is not None
    omitted_tag = "_chemical_formula_" if is_mixed else "_chemical_formula_structural"
    if not is_mixed:
        atoms = Atoms(numbers=atoms.numbers, positions=atoms.positions, cell=atoms.cell, pbc=atoms.pbc)
    buffer = io.StringIO()
    write_cif_image("data_image0\n", atoms, buffer, wrap=True, labels=None, loop_keys={})
    handle.writelines(line for line in buffer.getvalue().splitlines(keepends=True) if not line.startswith(omitted_tag))


_VACANCY_FORMATS = ("extxyz", "traj", "atat")
_INFO_FORMATS = ("extxyz", "traj")
_OCCUPANCY_FORMATS = ("extxyz", "cif", "atat")
_FORMATS_WITHOUT_VELOCITIES = ("cif", "atat")
_ORDERED_WRITERS = {"lammps-data": write_data, "lammps-dump-text": write_dump, "vasp": write_poscar}
_UNORDERED_WRITERS: dict[str, Callable[[TextIO, Atoms], None]] = {
    "extxyz": write_extxyz,
    "cif": _write_cif,
    "atat": write_atat,
}
_FORMATS_REQUIRING_CELL = {"vasp": "A POSCAR", "cif": "A CIF file", "atat": "An ATAT file"}
_LAT_IN = re.compile(r"(?i)(?!.*rndstr)(.*[_.-])?lat.*\.in")
_FORMATS_WITHOUT_CONSTRAINTS = ("lammps-data", "lammps-dump-text", "cif", "atat")
_RIGHT_HANDED_FORMATS = ("lammps-data", "lammps-dump-text", "vasp", "cif")


def get_type_order(atoms: StructureLike, types: TypesLike = None) -> list[str]:
    """Return the elements in the LAMMPS type order that `write` uses, excluding vacancies."""
    atoms = as_atoms(atoms)
    species = set(list_site_species(atoms)) - {VACANCY}
    recorded_order = atoms.info.get(TYPE_ORDER)
    source_elements = (
        [*parse_types(recorded_order).values()] if types is None and isinstance(recorded_order, str) else []
    )
    # New elements are appended.
    if source_elements and (species <= set(source_elements) or species >= set(source_elements)):
        types = list(dict.fromkeys([*source_elements, *sorted(species)]))
    return order_species(species, types)


def supports_occupancies(path: PathLike) -> bool:
    """Return whether the format of ``path`` can store partial occupancies."""
    return get_output_format(path) in _OCCUPANCY_FORMATS


def check_output(
    path: PathLike, *, format: str | None = None, types: TypesLike = None, species: Iterable[str] = ()
) -> None:
    """Reject an unwritable path, an unknown format, or ``types`` that lack one of ``species``, before a long run.

    ``types`` must cover ``species`` only for LAMMPS and POSCAR files, which have a species order.
    """
    check_writable(path)
    format_name = get_output_format(path, format)
    if format_name == "bundletrajectory":
        raise InputError(f"Cannot write {path}: a bundle is a directory, not a file. Write a .traj file.")
    parse_types(types)
    if format_name in _ORDERED_WRITERS:
        order_species(set(map(parse_species, species)) - {VACANCY}, types)


def write(
    path: PathLike,
    atoms: StructureLike,
    *,
    format: str | None = None,
    types: TypesLike = None,
    vacancies: bool | None = None,
) -> None:
    """Write a structure atomically: on failure, an existing file is unchanged.

    The provenance record goes into an extxyz or traj file, and otherwise into ``<path>.provenance.json``.

    Args:
        path: The file. Its name determines the format, and an additional .gz, .bz2 or .xz suffix compresses it.
        atoms: ASE Atoms or a pymatgen Structure, which is not changed.
        format: The ASE format name. Default: from the file name.
        types: The order of LAMMPS types or POSCAR groups, by default alphabetical, or for LAMMPS that of the file that
            the atoms came from. It may list absent elements.
        vacancies: Whether to keep the vacancy markers ``X``. By default only extxyz and traj files do.

    Example:
        >>> import sroase as sro
        >>> sro.write("nickel.data", sro.build_lattice("fcc", 2, "Ni"), types="Co,Ni")
        >>> open("nickel.data").readline().split(", ")[-1]
        'types Co Ni\\n'
    """
    check_output(path, format=format, types=types)
    _write_structure(path, as_atoms(atoms), get_output_format(path, format), types, vacancies)


def _write_structure(path: PathLike, atoms: Atoms, format_name: str, types: TypesLike, vacancies: bool | None) -> None:
    steps = get_current_steps() or get_steps(atoms)
    if format_name not in _OCCUPANCY_FORMATS and find_partial_occupancy(atoms) is not None:
        raise InputError(
            f"Cannot write {path}: the format {format_name} holds no partial occupancies, so the formula would be "
            "wrong. Design the partly occupied sites first, or write .extxyz, .cif or rndstr.in."
        )
    if format_name in _FORMATS_REQUIRING_CELL and atoms.cell.rank < 3:
        raise InputError(
            f"{_FORMATS_REQUIRING_CELL[format_name]} needs three cell vectors. Add the missing ones with "
            "atoms.center(vacuum=10)."
        )
    if format_name in _FORMATS_WITHOUT_VELOCITIES and atoms.get_momenta().any():
        warn(f"The velocities are left out of {path}: its format has none.")
    if format_name in _FORMATS_WITHOUT_CONSTRAINTS and atoms.constraints:
        warn(f"The constraints are left out of {path}: its format has none. Fix those atoms in the other program.")
    if format_name == "lammps-data" and atoms.get_initial_charges().any():
        warn(f"The charges are left out of {path}, which is in the atomic style. Set them in LAMMPS.")
    if format_name.startswith("lammps-d") and types is None and TYPE_ORDER in atoms.info and not vacancies:
        types = get_type_order(atoms) or None
    if not (format_name in _VACANCY_FORMATS if vacancies is None else vacancies) and not atoms.numbers.all():
        atoms = drop_vacancy_markers(atoms)
        if not len(atoms):
            raise InputError(f"Cannot write {path}: every site is a vacancy. Keep them with vacancies=True.")
    if format_name in _RIGHT_HANDED_FORMATS and atoms.cell.handedness < 0:
        atoms = atoms.copy()
        atoms.cell[2] *= -1  # Keeps the lattice, whereas mirroring the positions would change the structure.
    if steps and format_name in _INFO_FORMATS:
        attach_steps(atoms := copy.copy(atoms), steps, path)
    try:
        with write_atomically(path) as temporary_path:
            uncompressed_path = temporary_path.with_name(strip_compression_suffix(temporary_path))
            _write_uncompressed(uncompressed_path, atoms, format_name, types)
            if uncompressed_path != temporary_path:
                _compress(uncompressed_path, temporary_path)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Check the disk and the directory."
        ) from error
    if format_name not in _INFO_FORMATS:
        write_sidecar(path, steps)


def _compress(uncompressed_path: Path, compressed_path: Path) -> None:
    suffix = compressed_path.suffix.lower()
    level = {"preset": 1} if suffix == ".xz" else {"compresslevel": 4}  # Higher levels gain little on numeric text.
    with open(uncompressed_path, "rb") as content, COMPRESSORS[suffix].open(compressed_path, "wb", **level) as handle:
        shutil.copyfileobj(content, handle)


def _write_uncompressed(path: Path, atoms: Atoms, format: str, types: TypesLike) -> None:
    if format in _ORDERED_WRITERS or format in _UNORDERED_WRITERS:
        with open(path, "w", encoding="utf-8", newline="\n") as handle:
            if format in _ORDERED_WRITERS:
                _ORDERED_WRITERS[format](handle, atoms, order_species(list_site_species(atoms), types))
            # corrdump would parse occupancies as species names.
            elif format == "atat" and _LAT_IN.fullmatch(path.name):
                write_atat(handle, atoms, with_occupancies=False)
            else:
                _UNORDERED_WRITERS[format](handle, atoms)
    else:
        _write_with_ase(path, atoms, format)


def _write_with_ase(path: Path, atoms: Atoms, format: str) -> None:
    import ase.io

    clone = atoms.copy()  # Some ASE writers modify their argument.
    clone.calc = None
    if results := get_current_results(atoms):
        from ase.calculators.calculator import all_properties
        from ase.calculators.singlepoint import SinglePointCalculator

        clone.calc = SinglePointCalculator(clone, **{key: results[key] for key in all_properties if key in results})
    try:
        ase.io.write(os.fspath(path), clone, format=format, parallel=False)
        path.stat()
        if atoms.get_momenta().any() and format not in ("traj", "db", "json", "cfg"):
            warn(f"The velocities may be left out of {path.name}. extxyz, LAMMPS data and POSCAR files keep them.")
    except (MemoryError, Warning):
        raise
    except Exception as error:  # ASE's writers raise many different exception types.
        raise InputError(
            f"Cannot write this structure as {format} ({error}). Choose another format, such as extxyz."
        ) from error
