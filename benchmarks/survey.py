"""The survey of docs/survey.md, and with "paper" the comparison at 300 K. It resumes from its database.

python benchmarks/survey.py DIRECTORY [paper]
"""

import sys
import time
from pathlib import Path

import sroase as sro
from sroase.workflows.survey.result import Survey

CELL_COUNT, PRECISION = 6, 0.006
# Each plane of 256 fcc atoms once, and a sample of the sites. Errors come from the variation between cells.
SETTINGS = {
    "fault": {"budget": 16, "relax_cell": False},
    "strength": {"budget": 16},
    "vacancy": {"budget": 24},
    "hydrogen": {"budget": 40},
}
PROPERTIES = ["vacancy_energy", "vacancy_spread", "yield_strength", "order_strength"]

# Alloy, lattice, potential, annealing temperature in K, additional properties.
ALLOYS = [
    ("Ni92Al8", "fcc", "NiAlH_jea.eam.alloy", 1000, ["stacking_fault", "hydrogen_binding", "hydrogen_spread"]),
    ("CoCrNi", "fcc", "Choi2018", 1000, ["stacking_fault"]),
    ("CoCrFeMnNi", "fcc", "Choi2018", 1200, ["stacking_fault"]),
    ("Fe85V15", "bcc", "VFe_mm.eam.fs", 1000, []),
]
PAPER_ALLOYS = {
    "Lee2004": ["CuNi"],
    "Choi2018": ["CoCrNi", "CoFeNi", "CrFeNi", "CoCrFeNi", "CoCrFeMnNi"],
    "Sharifi2025": ["CrCuNi", "CoCuNi"],
    "Huang2021": ["HfNbTaTiZr"],
}


def survey_annealed_alloys(directory, **execution_options):
    results = Survey([])
    for alloy, lattice, potential, temperature, extra_properties in ALLOYS:
        options = {
            "cells": CELL_COUNT,
            "precision": PRECISION,
            "properties": extra_properties + PROPERTIES,
            "settings": SETTINGS,
        }
        results += sro.survey(
            alloy, potential, lattice=lattice, temperatures_K=temperature, **options, **execution_options
        )
        results.write(directory / "annealed.json")
        print(f"{alloy} finished after {time.process_time():.0f} CPU seconds.", file=sys.stderr)
    sro.plot_survey(results, directory / "survey.png")
    return results


def survey_paper_alloys(directory, **execution_options):
    results = Survey([])
    for potential, alloys in PAPER_ALLOYS.items():
        lattice = "bcc" if potential == "Huang2021" else "fcc"
        results += sro.survey(
            alloys, potential, lattice=lattice, temperatures_K=300, model="rigid", cells=12, **execution_options
        )
    results.write(directory / "paper.json")
    return results


if __name__ == "__main__":
    directory = Path(sys.argv[1])
    directory.mkdir(parents=True, exist_ok=True)
    print(
        (survey_paper_alloys if "paper" in sys.argv[2:] else survey_annealed_alloys)(
            directory, database=directory / "survey.db", executor=1
        )
    )
