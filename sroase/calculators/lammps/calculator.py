"""ASE calculators that run LAMMPS in the current process."""

import os
import re
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from sroase.calculators.entries import compute_sha256, find_entry_by_contents
from sroase.calculators.lammps import meam_files
from sroase.calculators.lammps.engine import LAMMPSEngine
from sroase.calculators.lammps.script import (
    Script,
    collect_files,
    get_active_commands,
    patch_legacy_files,
    rename_meam_labels,
    split_line,
    split_lines,
)
from sroase.calculators.lammps.validation import validate_potential
from sroase.calculators.library import LibraryCalculator
from sroase.calculators.potential_files import read_potential
from sroase.core.errors import InputError
from sroase.core.files import PathLike
from sroase.core.validation import validate_choice, validate_finite
from sroase.core.warning import warn

_BACKENDS = {"eam": "eam", "eam/alloy": "eam", "eam/fs": "eam", "meam": "meam"}  # By pair style.


def _parse_elements(elements: object) -> tuple[str, ...]:
    if isinstance(elements, str):
        elements = elements.replace(",", " ").split()
    symbols = tuple(elements) if isinstance(elements, Sequence | Mapping | np.ndarray) else ()
    if not symbols or any(symbol not in chemical_symbols[1:] for symbol in symbols) or len(set(symbols)) < len(symbols):
        raise InputError(f"elements must list distinct chemical symbols, such as ['Ni', 'Cu'], not {elements!r}.")
    return tuple(map(str, symbols))


def _validate_charges(charges: object, elements: Sequence[str]) -> dict[str, float]:
    if not isinstance(charges, Mapping) or set(charges) != set(elements):
        raise InputError(f"charges must have exactly one charge for each of {', '.join(elements)}, not {charges!r}.")
    return {symbol: validate_finite(f"The charge of {symbol}", charges[symbol]) for symbol in elements}


class LAMMPS(LibraryCalculator[LAMMPSEngine]):
    """An ASE calculator for any LAMMPS ``pair_style``, in metal units and in the current process.

    Files are read once, at construction. The calculator stores their content, so it can be sent to any worker.

    Args:
        pair_style: The style with its arguments, such as ``"lj/cut 5"``.
        pair_coeff: One line or a list of lines, without the command's name.
        elements: The elements of atom types 1, 2 and so on. A structure may hold any of them.
        files: Paths by key. The placeholder ``{key}`` in a line refers to that file, whose path may contain any
            character. Literal file names also work. Default: none.
        commands: Lines that follow the coefficients, such as ``"kspace_style pppm 1e-6"`` or ``"include FILE"``.
            Default: none.
        atom_style: ``"atomic"`` (the default), or ``"charge"`` to pass on the initial charges of the atoms.
        charges: The charge of each element in units of e, such as ``{"Na": 1, "Cl": -1}``. They follow the species
            through every swap, and replace the initial charges of the atoms. Default: none.
        machine: Selects a custom ``liblammps_<machine>``. Default: the installed library.

    Example:
        >>> import sroase as sro
        >>> from ase.build import bulk
        >>> calc = sro.LAMMPS("eam/alloy", "* * CuNi.eam.alloy Ni Cu", elements=["Ni", "Cu"])
        >>> round(calc.get_potential_energy(bulk("Ni", a=3.52)), 2)
        -4.45
    """

    cache_key = "sroase.calculators.lammps.LAMMPS"

    def __init__(
        self,
        pair_style: str,
        pair_coeff: str | Sequence[str],
        *,
        elements: Sequence[str],
        files: Mapping[str, PathLike] | None = None,
        commands: Sequence[str] = (),
        atom_style: str = "atomic",
        charges: Mapping[str, float] | None = None,
        machine: str = "",
    ) -> None:
        symbols = _parse_elements(elements)
        script = [
            ["pair_style", *split_line(pair_style)],
            *(["pair_coeff", *words] for words in split_lines(pair_coeff)),
        ]
        for words in script[1:]:
            mapped_symbols = words[3:][-len(symbols) :]
            if (
                len(mapped_symbols) == len(symbols)
                and set(mapped_symbols) <= set(chemical_symbols)
                and tuple(mapped_symbols) != symbols
            ):
                raise InputError(
                    f"pair_coeff maps the atom types to {' '.join(mapped_symbols)}, but elements is "
                    f"{' '.join(symbols)}. "
                    "Use the same order in both."
                )
        script += split_lines(commands)
        contents, paths = collect_files(script, files or {})
        options = {
            "atom_style": validate_choice("atom_style", atom_style, ("atomic", "charge")),
            "skin": 0.5,
            "machine": machine,
        }
        if charges is not None:
            options |= {"atom_style": "charge", "charges": _validate_charges(charges, symbols)}
        self._load_potential(
            symbols, script, patch_legacy_files(script, contents), paths, [*contents.values()], options
        )

    def _load_potential(
        self,
        elements: tuple[str, ...],
        script: Script,
        contents: dict[str, bytes],
        paths: Mapping[str, PathLike],
        original_contents: list[bytes],
        options: dict[str, Any],
    ) -> None:
        """Validate and load ``contents``, derived from the ``original_contents`` of the files at ``paths``.

        ``options`` are passed to `LAMMPSEngine`.
        """
        super().__init__()
        entry = find_entry_by_contents(original_contents)
        self.elements, self.file_hashes = elements, [*map(compute_sha256, original_contents)]
        self.potential_name = entry.name if entry else script[0][1]
        self.script, self.contents = rename_meam_labels(script, contents)
        source_paths = {placeholder: os.path.abspath(path) for placeholder, path in paths.items()}
        self._options: dict[str, Any] = {**options, "source_paths": source_paths}
        self.parameters.update(
            elements=list(elements),
            commands=[re.sub(r"\{(file\d+)[^}]*\}", r"{\1}", " ".join(words)) for words in script],
            sha256=self.file_hashes,
            **{name: options[name] for name in ("atom_style", "charges") if name in options},
        )
        # The validation cell has fixed, neutral charges.
        engine = validate_potential(
            partial(self._make_engine_factory(), charges=None), script, contents, paths, elements
        )
        self._engine = None if "charges" in options else engine

    def set(self, **kwargs: object) -> dict[str, object]:
        """Reject parameter changes. Create a new calculator to change the potential."""
        if kwargs:
            raise InputError(f"Cannot change {', '.join(kwargs)} of a loaded potential. Create a new calculator.")
        return {}

    def _compute(self, atoms: Atoms) -> dict[str, Any]:
        # The engine is stored again only on success, so an error or interrupt forces a restart.
        engine, self._engine = self._engine, None
        engine = engine or self.new_engine()
        results = engine.compute(atoms)
        self._engine = engine
        return results

    def get_pair_style(self) -> str:
        """Return the name of the pair style, without the suffix ``/opt`` or ``/omp``."""
        return get_active_commands(self.script, self.contents)[0][1].removesuffix("/opt").removesuffix("/omp")

    def get_backend(self) -> str:
        """Return the backend key for Monte Carlo and MD, which is "ase" if a subclass overrides `calculate`."""
        return _BACKENDS.get(self.get_pair_style(), "lammps") if type(self).calculate is LAMMPS.calculate else "ase"

    def new_engine(self, *, threads: int = 1) -> LAMMPSEngine:
        """Start a separate LAMMPS instance with this potential and no atoms. The caller must close it."""
        return self._make_engine_factory()(threads=threads)

    def _make_engine_factory(self) -> partial[LAMMPSEngine]:
        return partial(
            LAMMPSEngine, self.script, self.contents, name=self.potential_name, elements=self.elements, **self._options
        )

    def close(self) -> None:
        """Free the LAMMPS instance. The next calculation starts another."""
        with self._lock:
            if self._engine is not None:
                self._engine.close()
            self._engine = None

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.potential_name}: {' '.join(self.elements)}>"


class MEAM(LAMMPS):
    """An ASE calculator for a MEAM potential, through LAMMPS.

    Args:
        library: The path of the library file.
        parameters: The path of the parameter file, or None if there is none.
        elements: All elements that the parameter file's indices refer to, in order, even if the alloy has fewer.
            LAMMPS gives wrong energies for any other list, so it is checked against the files. Where the library uses
            other labels, pass a dict such as ``{"Al": "AlS", "Si": "SiS"}``.
        machine: Selects a custom ``liblammps_<machine>``. Default: the installed library.

    Example:
        >>> import sroase as sro
        >>> import lammps, pathlib
        >>> directory = pathlib.Path(lammps.__file__).parent / "share/lammps/potentials"
        >>> sro.MEAM(directory / "library.meam", directory / "SiC.meam", ["Si", "C"]).elements
        ('Si', 'C')
    """

    cache_key = "sroase.calculators.lammps.MEAM"

    def __init__(
        self,
        library: PathLike,
        parameters: PathLike | None,
        elements: Sequence[str] | Mapping[str, str],
        *,
        machine: str = "",
    ) -> None:
        symbols = _parse_elements(elements)
        labels = [elements[symbol] for symbol in symbols] if isinstance(elements, Mapping) else list(symbols)
        original_contents = [read_potential(library), *([] if parameters is None else [read_potential(parameters)])]
        records = meam_files.parse_library(original_contents[0], library)
        if missing_labels := [label for label in labels if label not in records]:
            raise InputError(f"{library} has no {missing_labels[0]}, only {' '.join(records)}. Correct elements.")
        contents = {"{library}": meam_files.format_library(records, labels)}
        settings = meam_files.MEAMSettings()
        if parameters is not None:
            contents["{parameters}"] = original_contents[1]
            settings = meam_files.parse_settings(original_contents[1], parameters)
            entry = find_entry_by_contents(original_contents)
            known_order = (
                list(entry.elements) if entry else meam_files.find_documented_order(records, original_contents[1])
            )
            library_order = meam_files.find_documented_order(records, original_contents[0])
            _check_element_order(labels, records, settings, known_order, library_order, parameters)
        parameter_argument = "NULL" if parameters is None else "{parameters}"
        script = [["pair_style", "meam"], ["pair_coeff", "*", "*", "{library}", *labels, parameter_argument, *labels]]
        options = {"atom_style": "atomic", "skin": settings.skin, "machine": machine}
        self._load_potential(
            symbols,
            script,
            contents,
            {"{library}": library, parameter_argument: parameters or "NULL"},
            original_contents,
            options,
        )


def _check_element_order(
    labels: list[str],
    library: meam_files.Library,
    settings: meam_files.MEAMSettings,
    known_order: list[str] | None,
    library_order: list[str] | None,
    source: PathLike,
) -> None:
    """Reject an element order that contradicts the parameters. Warn if it contradicts only a comment or file name."""
    matches_by_index = [
        meam_files.find_matching_elements(library, settings, index + 1)
        for index in range(min(settings.highest_index, 118))
    ]
    if known_order is None and matches_by_index and all(len(matches) == 1 for matches in matches_by_index):
        known_order = [matches[0] for matches in matches_by_index]
    remedy = "List all elements in library order, also for an alloy of fewer elements" + (
        f": elements={known_order}." if known_order else "."
    )
    if settings.highest_index > len(labels):
        raise InputError(f"{source} describes {settings.highest_index} elements, not {len(labels)}. {remedy}")
    for index, label in enumerate(labels):
        expected = (
            known_order[index : index + 1]
            if known_order
            else matches_by_index[index]
            if index < len(matches_by_index)
            else []
        )
        if expected and label not in expected:
            raise InputError(f"Element {index + 1} of {source} is {' or '.join(expected)}, not {label}. {remedy}")
    if known_order is None and not (matches_by_index and all(matches_by_index)):
        suggested_order = library_order or re.findall(r"[A-Z][a-z]?", Path(source).stem)
        if sorted(suggested_order) == sorted(labels) and suggested_order != labels:
            warn(
                f"The name or comments of the MEAM files suggest elements={suggested_order}, not {labels}. Check the "
                "order."
            )
