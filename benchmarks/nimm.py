"""The accuracy of NIMM against Monte Carlo, for a binary alloy with first-shell V, on fcc and bcc.

Run: python benchmarks/nimm.py [figure.png]. It prints Markdown tables.
"""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")

import sys

import numpy as np
from ase.units import kB

import sroase as sro
from sroase.plot.figure import create_figure, save_figure

TEMPERATURE_K = 600
REDUCED_INTERACTIONS = (-0.4, -0.3, -0.2, -0.1, 0.1, 0.2, 0.4, 0.69)  # V / kT, covering the range 0.5 < x < 1.5
ALLOYS = [(lattice, size, fraction) for lattice, size in (("fcc", 10), ("bcc", 13)) for fraction in (0.5, 0.25, 0.1)]


def compare_with_monte_carlo(lattice, size, fraction, v):
    """First-shell alpha by NIMM, and the Monte Carlo averages in two shells."""
    atoms = sro.build_lattice(lattice, size, "Ni", a=3.5)
    atoms.symbols[np.random.default_rng(1).permutation(len(atoms))[: round(fraction * len(atoms))]] = "Cu"
    interactions = sro.PairInteractions({"Cu-Ni": v * kB * TEMPERATURE_K})
    sampler = sro.MonteCarlo(atoms, TEMPERATURE_K, calc=sro.NIMMCalculator(interactions), shells=2, seed=1)
    sampler.run(2000)
    return sro.solve_nimm(interactions, atoms, TEMPERATURE_K)["Cu-Ni"][0], sampler.result


def print_table(title, results, get_value):
    print(
        f"{title}\n\n| V/kT | {' | '.join(f'{v:+}' for v in REDUCED_INTERACTIONS)} "
        f"|\n|{'---|' * (len(REDUCED_INTERACTIONS) + 1)}"
    )
    for (lattice, _, fraction), row in results.items():
        cells = (
            f"{get_value(nimm, averages.order['Cu-Ni']):+.3f}{' †' * bool(averages.long_range)}"
            for nimm, averages in row
        )
        print(f"| {lattice}, {fraction:.0%} | {' | '.join(cells)} |")
    print()


def plot_results(results, path):
    figure, grid = create_figure(2)
    for index, ((lattice, _, fraction), row) in enumerate(results.items()):
        axes = grid[index // 3]
        color = f"C{index % 3}"
        v_values = np.linspace(REDUCED_INTERACTIONS[0], REDUCED_INTERACTIONS[-1])
        curve = [
            sro.solve_nimm({"Cu-Ni": v * kB * TEMPERATURE_K}, [fraction, 1 - fraction], TEMPERATURE_K)["Cu-Ni"][0]
            for v in v_values
        ]
        axes.plot(v_values, curve, color=color, lw=1.2)
        axes.plot(
            REDUCED_INTERACTIONS,
            [averages.order["Cu-Ni"][0] for _, averages in row],
            "o",
            color=color,
            ms=4,
            label=f"{fraction:.0%}",
        )
        axes.set(
            title=f"{lattice}: NIMM (lines), Monte Carlo (points)", xlabel="V / kT", ylabel=r"first-shell $\alpha$"
        )
        axes.legend(frameon=False)
    save_figure(figure, path)


if __name__ == "__main__":
    results = {alloy: [compare_with_monte_carlo(*alloy, v) for v in REDUCED_INTERACTIONS] for alloy in ALLOYS}
    print_table("First shell: NIMM minus Monte Carlo", results, lambda nimm, alpha: nimm - alpha[0])
    print_table("Second shell: Monte Carlo, where NIMM gives zero", results, lambda _, alpha: alpha[1])
    errors = [averages.order.stderr[:, 0, 1].max() for row in results.values() for _, averages in row]
    print(f"† ordered or separated. Standard errors: median {np.median(errors):.4f}, maximum {max(errors):.4f}")
    if len(sys.argv) > 1:
        plot_results(results, sys.argv[1])
