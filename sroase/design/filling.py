"""Conversion of the partial occupancies that remain after a design into atoms."""

from ase import Atoms

from sroase.design.swaps.armc import ARMCDesigner
from sroase.lattice.cutoffs import NoShellsError
from sroase.order.target import SROTarget
from sroase.structure.sublattices import Sublattice, find_sublattices


def fill_partial_sublattices(atoms: Atoms, seed: int) -> list[Sublattice]:
    """Make each partially occupied sublattice quasirandom in place, and return the original sublattices."""
    record = atoms.info.get("sro_design")
    partial_sublattices = [sublattice for sublattice in find_sublattices(atoms) if sublattice.partial]
    for sublattice in partial_sublattices:
        try:
            designer = ARMCDesigner(
                atoms, SROTarget.random(sublattice.composition, 2), sites=sublattice.sites, seed=seed
            )
        except NoShellsError:
            designer = ARMCDesigner(
                atoms, SROTarget.random(sublattice.composition, 1), sites=sublattice.sites, seed=seed
            )
        designer.run()
    if record is not None:
        atoms.info["sro_design"] = record
    return partial_sublattices
