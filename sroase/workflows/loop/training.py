"""Training sets: realizable structures that span a wide range of order."""

from collections.abc import Container, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, Unpack

import numpy as np
from ase import Atoms

from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import InputError
from sroase.core.files import to_json_compatible
from sroase.core.progress import Progress
from sroase.core.provenance import record_operation
from sroase.core.types import CalculatorLike, DatabaseLike, ExecutorLike, StructureLike
from sroase.core.validation import resolve_seed, validate_integer
from sroase.design.matching import match_sublattices
from sroase.design.sites import DesignSites
from sroase.execution.label import Label
from sroase.execution.method import PropertyFunction, resolve_calculator
from sroase.lattice.shells import ShellOptions
from sroase.models.bonds.pair_sampler import PairMetropolisSampler
from sroase.order.counting import compute_random_counts
from sroase.order.target import parse_alloy
from sroase.structure.composition import CompositionLike
from sroase.structure.conversion import as_atoms, clear_occupancy, find_partial_occupancy
from sroase.structure.sites import SitesLike, encode_site_species, select_sites, set_types
from sroase.surrogate.descriptor import count_descriptor_shells
from sroase.workflows.labelling import label

_STRENGTH_RANGE = (0.5, 8.0)  # Random interactions in kT per site, from nearly random to long-range order.
_COOLING_STAGES, _SWEEPS_PER_STAGE = 6, 6
_CANDIDATE_COUNT = 2
_MAX_DUPLICATES = 100  # After this many consecutive duplicates, the configurations are considered exhausted.


class ConfigurationSpace:
    """The configurations of one composition on the sites of one cell, each an array of one type per site."""

    def __init__(self, atoms: Atoms, composition: CompositionLike, shells: int | None, **options: Any) -> None:
        fractions, pinned = parse_alloy(composition), options.pop("pinned", None)
        site_indices = select_sites(atoms, options.get("sites"))
        if options.get("sites") is None:
            match_sublattices(atoms, {1: fractions}, None)  # Rejects a composition that would replace the anions.
        options["sites"] = site_indices
        shell_count = count_descriptor_shells(atoms, **options) if shells is None else shells
        self.sites = DesignSites(atoms, fractions, shell_count, pinned=pinned, **options)
        self.shell_options = {name: to_json_compatible(options.get(name)) for name in ("cutoffs", "coordination")}
        self._template = atoms.copy()
        clear_occupancy(self._template, self.sites.indices)
        if find_partial_occupancy(self._template) is not None:
            raise InputError("Sites outside `sites` are also partly occupied. Design those first.")
        self._template.info = {}  # Metadata of an earlier run must not change the cache key.

    def build_atoms(self, types: np.ndarray) -> Atoms:
        """Return the structure with ``types`` on its sites."""
        atoms = self._template.copy()
        set_types(atoms, self.sites.indices, self.sites.species, types)
        return atoms

    def extract_types(self, atoms: Atoms) -> np.ndarray | None:
        """Return the types on the sites of ``atoms``, or None if they violate the composition or the pinned sites."""
        sites = self.sites
        if not set(atoms.symbols[sites.indices]) <= set(sites.species):
            return None
        types = encode_site_species(atoms, sites.indices, sites.species)
        pinned_mismatch = np.delete(types != sites.pinned_types, sites.movable)
        is_member = (
            np.array_equal(np.bincount(types, minlength=len(sites.species)), sites.species_counts)
            and not pinned_mismatch.any()
        )
        return types if is_member else None

    def iter_diverse_types(self, seed: int, excluded: Container[bytes] = ()) -> Iterator[np.ndarray]:
        """Yield distinct types in an order determined by ``seed``, skipping those whose bytes are in ``excluded``.

        Each is a thermal sample of random pair interactions, and is therefore realizable, unlike an arbitrary alpha.
        Of two samples, the one whose bond counts are farther from all previous ones is selected.
        """
        sites, rng = self.sites, np.random.default_rng(seed)
        sampler = sites.build_sampler(sites.draw_random_types(rng), rng)
        generated_keys: set[bytes] = set()
        previous_features, duplicate_count = [np.full(sampler.counts.size, 1e9)], 0
        while duplicate_count < _MAX_DUPLICATES:
            strength = np.exp(rng.uniform(*np.log(_STRENGTH_RANGE))) if generated_keys and duplicate_count < 10 else 0.0
            samples = [self._sample(sampler, strength, rng) for _ in range(_CANDIDATE_COUNT)]
            types, features = max(
                samples, key=lambda sample: np.linalg.norm(previous_features - sample[1], axis=1).min()
            )
            duplicate_count = duplicate_count + 1 if types.tobytes() in generated_keys else 0
            if not duplicate_count:
                generated_keys.add(types.tobytes())
                previous_features.append(features)
                if types.tobytes() not in excluded:
                    yield types

    def _sample(
        self, sampler: PairMetropolisSampler, strength: float, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        shells = self.sites.shells
        energy = rng.standard_normal(sampler.counts.shape)
        shell_scale = (shells.radii[0] / shells.radii) ** 1.5 / np.sqrt(2 * shells.coordination)
        energy = strength * shell_scale[:, None, None] * (energy + energy.transpose(0, 2, 1))
        sampler.set_types(self.sites.draw_random_types(rng))
        for stage in range(1, _COOLING_STAGES + 1):
            sampler.sample(energy * stage / _COOLING_STAGES, _SWEEPS_PER_STAGE * len(self.sites.movable))
        excess = (sampler.counts - compute_random_counts(sampler.counts)) / shells.coordination[:, None, None]
        return sampler.types.copy(), excess.ravel()


@record_operation
@insert_shared_arguments
def training_set(
    atoms: StructureLike,
    composition: CompositionLike,
    calc: CalculatorLike | PropertyFunction | None = None,
    *,
    count: int = 100,
    properties: str | Sequence[str] | None = None,
    function: PropertyFunction | None = None,
    settings: Mapping[str, Any] | None = None,
    database: DatabaseLike = None,
    executor: ExecutorLike = None,
    timeout: float | None = None,
    progress: Progress | None = None,
    seed: int | None = None,
    shells: int | None = None,
    pinned: SitesLike | None = None,
    **options: Unpack[ShellOptions],
) -> list[Label]:
    """Generate and label structures that range from random to strongly ordered, for `Surrogate.fit`.

    For a fixed ``seed``, a larger ``count`` starts with the same structures, and so extends an existing ``database``.

    Args:
        atoms: The lattice sites, as ASE ``Atoms`` or a pymatgen ``Structure``. They are not modified.
        {composition}
        {calc}
        count: Number of structures. Fewer are returned if the cell has fewer distinct configurations. Default: 100.
        {properties}
        function: A user-defined property, as in `label`. Default: none.
        {settings}
        {database}
        {executor}
        {timeout}
        {progress}
        {seed}
        shells: Number of shells whose order is varied. Default: those within two bond lengths.
        {pinned}
        {shell_options}

    Returns:
        The labels, as returned by `label`.

    Example:
        >>> import sroase as sro
        >>> atoms = sro.build_lattice("fcc", 1, "CuNi", a=3.55)
        >>> [label.ok for label in sro.training_set(atoms, "CuNi", "EMT", count=2, executor=1, seed=1)]
        [True, True]
    """
    atoms, count = as_atoms(atoms), validate_integer("count", count, 1, 1_000_000)
    configuration_space = ConfigurationSpace(atoms, composition, shells, pinned=pinned, **options)
    structures = map(
        configuration_space.build_atoms, islice(configuration_space.iter_diverse_types(resolve_seed(seed)), count)
    )
    execution_options: dict[str, Any] = {
        "database": database,
        "executor": executor,
        "timeout": timeout,
        "progress": progress,
    }
    return label(
        structures,
        resolve_calculator(atoms, calc),
        properties=properties,
        function=function,
        settings=settings,
        **execution_options,
    )
