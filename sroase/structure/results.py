"""Results stored on `Atoms`, which become invalid when the arrangement of species changes."""

import re
import zlib

import numpy as np
from ase import Atoms

REGION_ARRAYS = ("region_kind", "region_code", "defect_distance")  # Site properties, which stay valid after a design.

_PER_ATOM_ALPHA = re.compile(r"alpha\d+(_[A-Z][a-z]?\d*){2}")
_ELASTIC_KEYS = (
    *("C11", "C12", "C44", "bulk_modulus", "shear_modulus", "youngs_modulus", "poisson_ratio", "energy_per_atom"),
    *("stable", "cubic", "elastic_error", "elastic_problems", "elastic_tensor"),
)


def record_fixed_order(numbers: np.ndarray, shell_count: int) -> dict[str, int]:
    """Return the record that a design has fixed all pairs in ``shell_count`` shells for the arrangement ``numbers``."""
    return {"shells": shell_count, "atoms": len(numbers), "crc32": zlib.crc32(numbers.astype(np.uint8).tobytes())}


def count_fixed_shells(atoms: Atoms) -> int:
    """Return the shell count of `record_fixed_order`, or 0 unless ``atoms`` is the recorded cell or its supercell."""
    try:
        record = atoms.info["sro_design"]["fixed"]
        copies, shell_count = atoms.numbers.reshape(-1, record["atoms"]), int(record["shells"])
    except (KeyError, TypeError, ValueError, IndexError):
        return 0
    return shell_count if (copies == copies[0]).all() and record_fixed_order(copies[0], shell_count) == record else 0


def drop_per_atom_alpha(atoms: Atoms) -> None:
    """Remove the arrays of `per_atom_alpha`."""
    for name in [*filter(_PER_ATOM_ALPHA.fullmatch, atoms.arrays)]:
        del atoms.arrays[name]


def drop_results(atoms: Atoms) -> None:
    """Remove per-atom alpha, the design record and calculated elastic constants. A user-defined ``C11`` stays."""
    drop_per_atom_alpha(atoms)
    atoms.info.pop("sro_design", None)
    for name in _ELASTIC_KEYS if "elastic_tensor" in atoms.info else ():
        atoms.info.pop(name, None)
