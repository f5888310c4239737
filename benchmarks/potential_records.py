"""Measure each catalogue potential's first-shell alpha by MC/MD, and print the lines of calculators/records.toml.

Run: python benchmarks/potential_records.py [NAME ...] [--alloy FORMULA] [--precision 0.003]
Each run starts from a random cell at zero pressure. A run that melts or does not converge is printed as a comment.
"""

import argparse
import warnings

import numpy as np

import sroase as sro
from sroase.calculators.entries import load_catalogue
from sroase.calculators.records import read_alloys
from sroase.structure.composition import parse_composition, round_species_counts

SEED = 1
MAX_SWEEPS = 500


def build_random_cell(alloy, table):
    atoms = sro.build_lattice(table["lattice"], table["size"], alloy)
    fractions = parse_composition(alloy)
    symbols = np.repeat([*fractions], round_species_counts(fractions, len(atoms)))
    atoms.symbols = np.random.default_rng(SEED).permutation(symbols)
    return atoms


def measure_record(name, alloy, table, temperature, pairs, precision):
    """One line of the table ``[alloy.potentials]``."""
    run = sro.MonteCarloMD(build_random_cell(alloy, table), float(temperature), calc=name, seed=SEED)
    try:
        is_converged = run.settle(precision=precision, most=MAX_SWEEPS)
    except sro.CalculationError as error:
        return f"# {name}.{temperature}: {error}"
    order = run.get_sro()
    values = ", ".join(f"{pair} = {order[pair][0]:.3f}" for pair in pairs)
    line = f"{name}.{temperature} = {{ {values} }}"
    return line if is_converged else f"# Not converged in {MAX_SWEEPS} sweeps: {line}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", choices=[*load_catalogue()], help="default: every entry")
    parser.add_argument("--alloy", choices=[*read_alloys()], help="default: every alloy")
    parser.add_argument("--precision", type=float, default=0.003, help="standard error of alpha")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", ".* the wrong sign", sro.SROWarning)
    for alloy in [args.alloy] if args.alloy else read_alloys():
        table = read_alloys()[alloy]
        conditions = table.get("reference") or next(iter(table["potentials"].values()))
        print(f"\n[{alloy}.potentials]")
        for name in args.names or load_catalogue():
            if set(parse_composition(alloy)) <= set(load_catalogue()[name].elements):
                for temperature, pairs in conditions.items():
                    print(measure_record(name, alloy, table, temperature, pairs, args.precision), flush=True)


if __name__ == "__main__":
    main()
