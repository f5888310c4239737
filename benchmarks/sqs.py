"""Small cells against ATAT's database, icet's generate_sqs and mdapy's SQS, and triplet targets on large cells.

Run: python benchmarks/sqs.py [part ...], with parts from: atat sixteen peers triplets. Every score is computed from
icet's cluster vector. peers needs mdapy. triplets needs a file of CrCoNi, named in SROASE_CRCONI. Exits with 1 if a
target is missed.
"""

import json
import os
import resource
import sys
import time
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np
from ase.build import bulk

import sroase as sro

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "design"))
from icet_score import icet_score

CASES = json.loads((Path(__file__).parents[1] / "tests/data/sqs-scores.json").read_text())["cells"]
ELEMENTS = ["Cr", "Mn", "Fe", "Co", "Ni"]
BOND_LENGTH = 2.5


def build_primitive_cell(lattice):
    return bulk(
        "Ni", lattice, a=BOND_LENGTH * {"fcc": 2**0.5, "bcc": 2 / 3**0.5, "hcp": 1}[lattice], covera=(8 / 3) ** 0.5
    )


def time_sqs(lattice, counts, clusters, **options):
    """Return the wall seconds, icet's score and the result."""
    start = time.perf_counter()
    composition = dict(zip(ELEMENTS, counts, strict=False))
    result = sro.sqs(
        composition, build_primitive_cell(lattice), sum(counts), clusters=clusters, shapes="all", **options
    )
    return (
        time.perf_counter() - start,
        icet_score(result.atoms, build_primitive_cell(lattice), result.clusters.space.diameters),
        result,
    )


def compare_atat():
    improvements, max_seconds = [], 0
    for case in CASES:
        seconds, score, _ = time_sqs(case["lattice"], case["counts"], BOND_LENGTH * np.array(case["diameters"]), seed=1)
        improvements.append(case["score"] - score)
        max_seconds = max(max_seconds, seconds)
        print(f"{case['lattice']} {case['counts']!s:14} ATAT {case['score']:.4f}  sroase {score:.4f}  {seconds:.0f} s")
    improved_count = sum(improvement > 2e-4 for improvement in improvements)
    print(f"Better on {improved_count} of {len(improvements)}")
    return min(improvements) > -0.02 and improved_count >= len(improvements) / 2 and max_seconds < 30


def check_sixteen_sites():
    seconds, _, result = time_sqs("fcc", [8, 8], None, seed=1)
    exact = np.abs(sro.warren_cowley(result.atoms.repeat(3), 8).alpha).max(axis=(1, 2)) < 1e-9
    print(f"16 fcc sites: {exact.cumprod().sum()} exact pair shells in {seconds:.1f} s. {result.reason}")
    return exact[:7].all() and seconds < 5


def create_icet_search(repeats, clusters):
    """Search one fixed cell, because generate_sqs takes over ten minutes to set up all shapes of 60 sites."""
    from icet import ClusterSpace
    from icet.input_output.logging_tools import set_log_config
    from icet.tools.structure_generation import generate_sqs_from_supercells

    set_log_config(level="ERROR")
    space = ClusterSpace(build_primitive_cell("fcc"), clusters, ELEMENTS)
    fractions = dict.fromkeys(ELEMENTS, 0.2)
    cells = [build_primitive_cell("fcc").repeat(repeats)]
    return lambda steps: generate_sqs_from_supercells(space, cells, fractions, n_steps=steps, random_seed=1)


def create_mdapy_search(repeats, clusters):
    """mdapy searches one fixed cell, with one chain per core."""
    import mdapy

    atoms = build_primitive_cell("fcc").repeat(repeats)
    atoms.symbols = np.resize(ELEMENTS, len(atoms))

    def run_search(steps):
        search = mdapy.SQS(mdapy.System(ase_atom=atoms), dict(enumerate(clusters, 2)), n_replicas=2, max_steps=steps)
        search.compute()
        atoms.symbols = search.system.data["element"].to_list()
        return atoms

    return run_search


def run_for_duration(seconds, search, steps):
    """Increase ``steps`` until ``search`` takes about ``seconds``. Return its structure and its duration."""
    while True:
        start = time.perf_counter()
        atoms, elapsed = search(steps), time.perf_counter() - start
        if elapsed > 0.8 * seconds:
            return atoms, elapsed
        steps = int(steps * min(seconds / elapsed, 30))


def compare_other_programs():
    clusters = [1.75 * BOND_LENGTH, 1.01 * BOND_LENGTH]
    passed = True
    for repeats in ((3, 4, 5), (5, 5, 5)):
        counts = [np.prod(repeats).item() // 5] * 5
        seconds, score, _ = time_sqs("fcc", counts, clusters, seed=1, effort=0.25)
        print(f"Five elements on {sum(counts)} sites: sroase {score:.4f} in {seconds:.0f} s")
        for name, search in {
            "icet": create_icet_search(repeats, clusters),
            "mdapy": create_mdapy_search(repeats, clusters),
        }.items():
            atoms, elapsed = run_for_duration(10 * seconds, search, 2000)
            other_score = icet_score(atoms, build_primitive_cell("fcc"), clusters)
            print(f"    {name} {other_score:.4f} in {elapsed:.0f} s")
            passed &= score < other_score
    return passed


def compute_triangle_probabilities(atoms):
    """The probabilities of nearest-neighbor triangles, from matscipy's neighbor list and sparse matrix products."""
    from matscipy.neighbours import neighbour_list
    from scipy.sparse import csr_array

    i, j = neighbour_list("ij", atoms, 3.05)
    bonds = csr_array((np.ones(len(i), np.float32), (i, j)))
    species_masks = [atoms.numbers == z for z in np.unique(atoms.numbers)]
    counts = {}
    for a, b, c in combinations_with_replacement(range(len(species_masks)), 3):
        triangles = (
            bonds[species_masks[a]][:, species_masks[b]] @ bonds[species_masks[b]][:, species_masks[c]]
        ).multiply(bonds[species_masks[a]][:, species_masks[c]])
        counts[a, b, c] = triangles.data.sum(dtype=float) / {1: 6, 2: 2, 3: 1}[len({a, b, c})]
    return np.array([*counts.values()]) / sum(counts.values())


def check_triplet_targets():
    source = sro.read(os.environ["SROASE_CRCONI"], types="Cr,Co,Ni")
    passed = True
    target = sro.SROTarget.from_atoms(source, 4, triplets=True)
    for size, max_seconds in ((4, np.inf), (20, 5), (63, 60)):  # The first run compiles.
        atoms = sro.build_lattice("fcc", size, "CoCrNi", a=3.56)
        start = time.perf_counter()
        designer = sro.ARMCDesigner(atoms, target, seed=1)
        designer.run()
        seconds = time.perf_counter() - start
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        error = np.abs(compute_triangle_probabilities(atoms) - compute_triangle_probabilities(source)).max()
        print(f"{len(atoms)} atoms: triplet error {error:.5f}, {seconds:.1f} s, {memory:.2f} GB")
        passed &= size < 20 or (error < 5e-4 and seconds < max_seconds and memory < 2)
    return passed


if __name__ == "__main__":
    sro.sqs("CuNi", "fcc", 8, count=2, effort=0.01)  # Compiles the kernels.
    parts = {
        "atat": compare_atat,
        "sixteen": check_sixteen_sites,
        "peers": compare_other_programs,
        "triplets": check_triplet_targets,
    }
    sys.exit(0 if all([parts[name]() for name in sys.argv[1:] or parts]) else 1)  # noqa: C419 - run every part
