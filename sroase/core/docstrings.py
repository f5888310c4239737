"""Descriptions of arguments that many public functions share, inserted into their docstrings."""

import re
import textwrap

_ARGUMENT_DESCRIPTIONS = {
    "atoms": "atoms: ASE ``Atoms`` or a pymatgen ``Structure``.",
    "composition": 'composition: A formula such as ``"Cu85Al15"``, or a dict of fractions. ``X`` is a vacancy.',
    "calc": """calc: An ASE calculator, or any input of `get_calculator`, such as ``"Wang2023"``.
    Default: the calculator attached to the structure.""",
    "seed": "seed: The integer seed of the random number generator. Default: generated and reported.",
    "cooling": """cool_from_K: The initial temperature of a constant-rate cooling ramp, in K. Default: no cooling.
cooling_sweeps: The length of the cooling ramp in sweeps, which are excluded from the averages. Default: 100.""",
    "pinned": "pinned: Sites whose species is fixed, as symbols, indices or a mask. Default: none.",
    "logfile": """logfile: A path, an open file, or ``"-"`` for standard output. One line is written per step.
    Default: no log.""",
    "trajectory": "trajectory: A path or an open ASE trajectory. One frame is written per step. Default: none.",
    "database": """database: A file such as ``"labels.db"``, a server's URL or an open ASE database. Each calculation is
    stored on completion and reused by later runs. Default: no storage.""",
    "executor": """executor: The number of local worker processes (1: this process; None: one per
    core), a ``concurrent.futures.Executor``, a Dask client or cluster, or the address of a Dask scheduler.""",
    "timeout": """timeout: The time limit per calculation, in seconds. A calculation that exceeds it fails, and its
    worker is replaced. Default: no limit.""",
    "progress": "progress: A callback ``(stage, done, total)``, such as ``print``. Default: none.",
    "fault_options": """energies: Which of ``"intrinsic"``, ``"unstable"`` and ``"slip"`` to calculate. ``"slip"`` is
    the diffuse antiphase-boundary energy after a full Burgers vector. Default: all (bcc has no intrinsic fault).
budget: The maximum number of slip systems (plane and direction). Default: 96.
relax_cell: Whether to relax the cell to zero stress first. Default: true if the calculator provides stress.
steps: The maximum number of force calls per relaxation. Default: 300.
seed: Selects a random subset if the slip systems exceed ``budget``. Default: none, which selects the first ones.""",
    "properties": """properties: The properties to calculate, such as ``"C11"`` or ``"stacking_fault"``. Default: the
    elastic constants and the energy.""",
    "settings": """settings: A dict of `ElasticFilter` options. Its key ``"fault"`` holds a dict of `FaultFilter`
    options. Default: none.""",
    "shell_options": """sites: The sublattices to include, each given by one of its species, its CIF label or its
    number (``"@2"``); or atom indices or a mask. Default: the mixed sublattices (all atoms of a metal).
cutoffs: The outer radius of each shell, in angstrom. Default: shells are detected from the distances.
coordination: The number of neighbors in each shell, as an alternative to ``cutoffs``.
reference: The ideal structure or its unit cell, whose sites then define the bonds. Default: none.""",
}


def insert_shared_arguments[Documented](documented: Documented) -> Documented:
    """Replace each placeholder line, such as ``{seed}``, in a docstring by the description of that argument."""

    def get_description(placeholder: re.Match[str]) -> str:
        return textwrap.indent(_ARGUMENT_DESCRIPTIONS[placeholder[2]], placeholder[1])

    if documented.__doc__:  # python -OO strips docstrings
        documented.__doc__ = re.sub(r"^( *)\{(\w+)\}$", get_description, documented.__doc__, flags=re.MULTILINE)
    return documented
