"""Reader for the .cfg files of the MLIP package, with energies, forces and stresses. ASE has none."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from sroase.core.warning import warn
from sroase.io.elements import Types, resolve_elements
from sroase.io.stream import Frame, LineBlock, LineReader

_VOIGT = ("xx", "yy", "zz", "yz", "xz", "xy")
_STRESS_SIGNS = {"plusstress": -1, "virial": -1, "stress": 1}  # Each field is stress times volume, with this sign.


@dataclass
class _Configuration:
    size: int | None = None
    cell: list[np.ndarray] = field(default_factory=list)
    columns: list[str] = field(default_factory=list)
    atoms: LineBlock | None = None
    energy: float | None = None
    stress: dict[str, float] = field(default_factory=dict)  # Stress times volume, in eV.
    features: dict[str, str] = field(default_factory=dict)


def iter_frames(lines: LineReader, types: Types) -> Iterator[Frame]:
    """Yield each configuration between BEGIN_CFG and END_CFG."""
    if 0 not in types:  # MLIP types start at 0, so the first element of a list is type 0.
        types = {type_id - 1 if isinstance(type_id, int) else type_id: symbol for type_id, symbol in types.items()}
    has_warned = False
    while (line := lines.read_content_line()) is not None:
        if line.upper() != "BEGIN_CFG":
            raise lines.make_error(
                f"expected BEGIN_CFG and found {line[:60]!r}. Check the Size of the previous configuration."
            )
        configuration, section, names = _Configuration(), "", []
        while (line := lines.require_line("END_CFG")).upper() != "END_CFG":
            tokens = line.replace(":", " ").split()
            if tokens[0][0].isalpha() and tokens[0].lower() not in ("nan", "inf"):
                section, tokens = tokens[0].lower(), tokens[1:]
                if section == "begin_cfg":
                    raise lines.make_error("the configuration before this one has no END_CFG. Complete or remove it.")
                if section == "virial" and not has_warned:
                    warn(f"{lines.path}: Virial is read as PlusStress is, as minus the stress times the volume in eV.")
                    has_warned = True
                if section == "feature" and tokens:
                    configuration.features[tokens[0]] = " ".join(tokens[1:])
                if section not in ("size", "supercell", "energy"):  # Their values may follow on the same line.
                    names, tokens = [token.lower() for token in tokens], []
                if section == "atomdata" and configuration.size is not None:
                    configuration.columns, configuration.atoms = names, lines.read_block(configuration.size)
            if tokens:
                _read_values(lines, configuration, section, names, tokens)
        if configuration.atoms is None or "type" not in configuration.columns or len(configuration.cell) > 3:
            raise lines.make_error(
                "the configuration needs a Size, at most three cell vectors, and AtomData with a type."
            )
        yield partial(_build_atoms, lines, configuration, configuration.atoms, types)


def _read_values(
    lines: LineReader, configuration: _Configuration, section: str, names: list[str], tokens: list[str]
) -> None:
    if section == "size":
        configuration.size = lines.parse_count(" ".join(tokens))
    elif section == "supercell":
        configuration.cell += [
            *lines.parse_floats(tokens, max(len(tokens) // 3, 1) * 3, "a cell vector").reshape(-1, 3)
        ]
    elif section == "energy":
        configuration.energy = float(lines.parse_floats(tokens, 1, "the energy")[0])
    elif section in _STRESS_SIGNS:
        values = _STRESS_SIGNS[section] * lines.parse_floats(tokens, len(names), "the stress")
        configuration.stress = dict(zip(names, values, strict=True))
    elif section == "atomdata":
        raise lines.make_error("there are more atoms than Size specifies. Correct it.")
    elif len(tokens) == 3 and configuration.atoms is None:
        raise lines.make_error("these numbers follow no known field. Put Supercell above the cell vectors.")


def _build_atoms(lines: LineReader, configuration: _Configuration, block: LineBlock, types: Types) -> Atoms:
    names = configuration.columns
    dtypes = [int if name in ("id", "type") else float for name in names]
    columns = dict(zip(names, block.parse_columns(dtypes, " ".join(names)), strict=True))
    cell = np.reshape([*configuration.cell, *np.zeros((3 - len(configuration.cell), 3))], (3, 3))
    prefix = "cartes_" if "cartes_x" in columns else "direct_"
    if not all(prefix + axis in columns for axis in "xyz"):
        raise lines.make_error("AtomData has no positions. It needs cartes_x, cartes_y and cartes_z.")
    if prefix == "direct_" and len(configuration.cell) < 3:
        raise lines.make_error("direct coordinates need three cell vectors. Add them under Supercell.")
    if len(configuration.cell) in (1, 2):
        warn(f"{lines.path} has a Supercell of {len(configuration.cell)} vectors, which is periodic along those alone.")
    positions = np.column_stack([columns[prefix + axis] for axis in "xyz"])
    atoms = Atoms(positions=positions if prefix == "cartes_" else positions @ cell, cell=cell, pbc=cell.any(axis=1))
    atoms.numbers, atoms.info = resolve_elements(lines.path, columns["type"], types), dict(configuration.features)
    results: dict[str, float | np.ndarray] = {} if configuration.energy is None else {"energy": configuration.energy}
    if all(f"f{axis}" in columns for axis in "xyz"):
        results["forces"] = np.column_stack([columns[f"f{axis}"] for axis in "xyz"])
    if set(_VOIGT) <= set(configuration.stress) and atoms.pbc.all():
        results["stress"] = np.array([configuration.stress[name] for name in _VOIGT]) / atoms.get_volume()
    atoms.calc = SinglePointCalculator(atoms, **results) if results else None
    return atoms
