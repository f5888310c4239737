"""High-throughput calculation of properties for a list of structures."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import InputError
from sroase.core.progress import Progress, create_progress_counter
from sroase.core.types import CalculatorLike, DatabaseLike, ExecutorLike, StructureLike, is_structure
from sroase.execution.batch import label_with_methods
from sroase.execution.database import LabelStore
from sroase.execution.executors import check_executor
from sroase.execution.label import Label
from sroase.execution.method import PropertyFunction
from sroase.properties.method import resolve_methods
from sroase.structure.conversion import as_atoms, find_partial_occupancy


@insert_shared_arguments
def label(
    structures: Iterable[StructureLike],
    calc: CalculatorLike | PropertyFunction | None = None,
    *,
    properties: str | Sequence[str] | None = None,
    function: PropertyFunction | None = None,
    settings: Mapping[str, Any] | None = None,
    database: DatabaseLike = None,
    executor: ExecutorLike = None,
    timeout: float | None = None,
    progress: Progress | None = None,
    retry: bool = True,
) -> list[Label]:
    """Calculate properties for a list of structures in parallel, reusing stored results.

    A failed calculation is recorded with its reason, and does not stop the others.

    Args:
        structures: ASE ``Atoms`` or pymatgen ``Structure`` objects. They are not modified.
        calc: An ASE calculator, any argument of `get_calculator`, or a ``function`` that needs no calculator.
        {properties}
        function: A user-defined property. It receives a copy of the atoms with ``calc`` attached, and returns a number
            (``label["value"]``), a dict of numbers, or atoms with numbers in ``info``. Default: none.
        {settings}
        {database}
        {executor}
        {timeout}
        {progress}
        retry: Whether to recalculate structures that the database records as failed. Default: true.

    Returns:
        One label per structure, in input order. ``label["C11"]`` is an entry of its ``values``, ``ok`` tells whether
        they are valid, ``reason`` explains why not, and ``relaxed`` is the structure on which they were calculated.

    Example:
        >>> import sroase as sro
        >>> from ase.build import bulk
        >>> [round(result["C44"]) for result in sro.label([bulk("Cu"), bulk("Au")], "EMT", executor=1)]
        [90, 47]
    """
    if isinstance(structures, str) or is_structure(structures) or not isinstance(structures, Iterable):
        raise InputError("`structures` must be a list of structures. For a single structure, pass [atoms].")
    check_executor(executor, timeout)
    methods = resolve_methods(calc, function, settings, properties)
    copies = [as_atoms(structure).copy() for structure in structures]
    for atoms in copies:
        if find_partial_occupancy(atoms) is not None:
            raise InputError(
                "A structure has partly occupied sites. Run a designer first to give each site one species."
            )
        for method in methods:
            method.check(atoms)
    store = LabelStore.from_database(database)
    advance = create_progress_counter(progress, "labels", len(copies))
    return label_with_methods(methods, copies, store, executor, advance=advance, retry=retry, timeout=timeout)
