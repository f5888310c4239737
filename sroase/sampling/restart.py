"""The restart file of `MonteCarloMD`: JSON, with the large arrays encoded in base64.

It contains one run per temperature: the first at the top level, and the others under ``later_runs``.
"""

import base64
import os
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from sroase.core.errors import InputError
from sroase.core.files import PathLike, open_document, write_atomically, write_document
from sroase.core.text import read_text
from sroase.dynamics.dynamics import MDState
from sroase.sampling.averages import SampleRecord
from sroase.sampling.md_sampler import MDSampler, SamplerState
from sroase.sampling.reservoir import ReservoirState

FORMAT_VERSION = 3
_POSITION_TOLERANCE = 2e-3  # angstrom. It covers the rounding of positions in a structure file.
_SITE_TOLERANCE = 0.3  # angstrom. Format 1 stored fitted site positions, which depend on the fitting method.

# Each stored key, and the dataclass field that it holds. The keys are the file format: rename only the fields.
STORED_FIELDS: dict[type, dict[str, str]] = {
    SamplerState: {
        "motion": "md_state",
        "types": "types",
        "lattice": "lattice_positions",
        "random": "rng_state",
        "kT": "kT",
        "energy": "energy",
        "flights": "segment_count",
        "trials": "trials",
        "accepted": "accepted",
        "potentials": "reservoir",
    },
    MDState: {
        "positions": "positions",
        "cell": "cell",
        "velocities": "velocities",
        "centres": "mean_positions",
        "stiffness": "frequency_squared",
        "phase": "reduced_timestep",
        "moduli": "moduli",
        "heating": "energy_drift",
    },
    ReservoirState: {"learnt": "integral", "miss": "residual", "turns": "sign_changes"},
}
# The stored key of each setting that must match on resume, by its name in error messages.
SETTING_KEYS = {
    "the potential": "the potential",
    "sites or pinned": "the sites, or those that are pinned",
    "the shells": "the shells",
    "whether the cell expands": "whether the cell expands",
    "pbc": "the periodic directions",
    "the constraints": "the constraints",
    "the reservoir": "the reservoir",
    "step": "the time step",
}


@dataclass(frozen=True)
class SavedRun:
    """The stored run at one temperature."""

    state: SamplerState
    samples: SampleRecord
    temperature_K: float
    seed: int
    history: list[dict[str, Any]]
    profile_series: dict[str, dict[str, Any]] = field(default_factory=dict)
    cooled_sweep_count: int = 0
    cooling_samples: list[tuple[float, np.ndarray]] = field(default_factory=list)


class TrajectoryMark(NamedTuple):
    """The file name of a run's trajectory, if it is known, and a checksum of the last frame that the run wrote."""

    name: str | None
    checksum: int


@dataclass(frozen=True)
class RunDefinition:
    """What must match for a run to resume: the ``start`` structure, and a hash of each of the ``settings``."""

    start: Atoms
    settings: dict[str, str]
    format_1_hash: str  # Format 1 has a single hash of all settings.
    expand: bool


@dataclass
class Restart:
    """The content of a restart file. ``runs`` are keyed by temperature, and ``latest`` was saved last."""

    definition: RunDefinition
    runs: dict[float, SavedRun] = field(default_factory=dict)
    latest: SavedRun | None = None
    trajectory: TrajectoryMark | None = None


def encode_arrays(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        array = np.ascontiguousarray(value, value.dtype.newbyteorder("<"))
        return {"dtype": array.dtype.str, "shape": value.shape, "base64": base64.b64encode(array.tobytes()).decode()}
    if type(value) in STORED_FIELDS:
        value = {key: getattr(value, name) for key, name in STORED_FIELDS[type(value)].items()}
    return {key: encode_arrays(item) for key, item in value.items()} if isinstance(value, Mapping) else value


def decode_arrays(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if "base64" in value:  # frombuffer refuses a dtype of Python objects.
        return np.frombuffer(base64.b64decode(value["base64"]), value["dtype"]).reshape(value["shape"]).copy()
    return {key: decode_arrays(item) for key, item in value.items()}


def _build_dataclass[Stored](cls: type[Stored], stored: Mapping[str, Any]) -> Stored:
    """Build ``cls`` from its stored keys. A key that an older file lacks gets the default of its field."""
    return cls(**{name: stored[key] for key, name in STORED_FIELDS[cls].items() if key in stored})


def _pack_run(saved: SavedRun) -> dict[str, Any]:
    return {
        "state": encode_arrays(saved.state),
        "samples": encode_arrays(saved.samples.as_dict()),
        "temperature_K": saved.temperature_K,
        "seed": saved.seed,
        "history": saved.history,
        "observed": encode_arrays(saved.profile_series),
        "cooled": saved.cooled_sweep_count,
        "cooling_temperatures_K": [temperature_K for temperature_K, _ in saved.cooling_samples],
        "cooling_counts": encode_arrays(np.array([counts for _, counts in saved.cooling_samples])),
    }


def _unpack_run(packed: dict[str, Any]) -> SavedRun:
    stored = decode_arrays(packed)
    state = stored["state"]
    state["motion"] = _build_dataclass(MDState, state["motion"])
    state["potentials"] = state["potentials"] and _build_dataclass(ReservoirState, state["potentials"])
    return SavedRun(
        _build_dataclass(SamplerState, state),
        SampleRecord.from_dict(stored["samples"]),
        stored["temperature_K"],
        stored["seed"],
        stored["history"],
        stored["observed"],
        stored.get("cooled", 0),
        list(zip(stored.get("cooling_temperatures_K", ()), stored.get("cooling_counts", ()), strict=True)),
    )


def write_restart(path: PathLike, restart: Restart, saved: SavedRun) -> None:
    """Store ``saved`` in ``restart`` under its temperature, and write the file atomically."""
    restart.latest = restart.runs[saved.temperature_K] = saved
    first_run, *later_runs = map(_pack_run, restart.runs.values())
    start = restart.definition.start
    content = first_run | {
        "later_runs": later_runs,
        "latest_temperature_K": saved.temperature_K,
        "trajectory": restart.trajectory,
        "settings": {SETTING_KEYS[name]: value for name, value in restart.definition.settings.items()},
        "start": encode_arrays(
            {"numbers": start.numbers.astype(np.uint8), "positions": start.positions, "cell": start.cell.array}
        ),
    }
    write_document(path, "anneal", FORMAT_VERSION, content)


def read_restart(path: PathLike, definition: RunDefinition, sampler: MDSampler) -> Restart:
    """Read the file, and verify that it matches ``definition``.

    ``sampler`` is that of the new run, before any sweep.
    """
    with open_document(read_text(path), path, "anneal", FORMAT_VERSION) as document:
        if document["format_version"] == 1:
            saved = _read_format_1(path, document, definition, sampler)
            return Restart(definition, {saved.temperature_K: saved}, saved, _get_mark(document, saved))
        runs = {run.temperature_K: run for run in map(_unpack_run, [document, *document.get("later_runs", ())])}
        start = Atoms(**decode_arrays(document["start"]), pbc=definition.start.pbc)
        differences = _list_differences(definition.start, start)
        if differences and any(_is_last_structure(run.state, definition.start, sampler) for run in runs.values()):
            differences = []
        settings = document["settings"]
        differences = differences or [
            name for name, value in definition.settings.items() if settings[SETTING_KEYS[name]] != value
        ]
        if differences:
            raise _make_mismatch_error(path, f"it differs in {' and in '.join(differences)}")
        latest = runs[document.get("latest_temperature_K", document["temperature_K"])]
        return Restart(replace(definition, start=start), runs, latest, _get_mark(document, latest))


def _get_mark(document: dict[str, Any], latest: SavedRun) -> TrajectoryMark:
    if document.get("trajectory"):
        return TrajectoryMark(*document["trajectory"])
    # Format 2 recorded only the number of frames. An empty name matches no file, so none is truncated.
    return TrajectoryMark(None if document.get("frames") else "", calculate_checksum(latest.state.md_state.positions))


def _is_last_structure(state: SamplerState, atoms: Atoms, sampler: MDSampler) -> bool:
    if len(state.md_state.positions) != len(atoms) or not np.array_equal(state.types, sampler.types):
        return False
    return not _list_differences(
        atoms, Atoms(atoms.numbers, state.md_state.positions, cell=state.md_state.cell, pbc=atoms.pbc)
    )


def calculate_checksum(positions: np.ndarray) -> int:
    """The CRC-32 that identifies a frame of a trajectory."""
    return zlib.crc32(positions.astype("<f8").tobytes())


def truncate_trajectory(path: PathLike, restart: Restart) -> None:
    """Drop the frames that a killed run wrote after its last save. Refuse the trajectory of another run."""
    from ase.io.trajectory import TrajectoryReader, TrajectoryWriter

    if restart.trajectory is None or not os.path.exists(path) or not os.path.getsize(path):
        return
    name, checksum = restart.trajectory
    with TrajectoryReader(path) as frames:
        counts = range(len(frames), 0, -1)
        frame_count = next(
            (count for count in counts if calculate_checksum(frames[count - 1].positions) == checksum), 0
        )
        if frame_count == len(frames):
            return
    # A longer run with the same seed also contains that frame, so the file name has to match too.
    if not frame_count or name not in (None, os.path.basename(path)):
        raise InputError(
            f"{path} is not the trajectory of this restart, and is left unchanged. Use another trajectory path."
        )
    with (
        write_atomically(path) as copy,
        TrajectoryReader(path) as frames,
        TrajectoryWriter(copy, properties=[]) as writer,
    ):
        for atoms in islice(frames, frame_count):
            writer.write(atoms)


def _list_differences(atoms: Atoms, start: Atoms) -> list[str]:
    if len(atoms) != len(start):
        return [f"the number of atoms, which was {len(start)}"]
    if not np.allclose(atoms.cell[atoms.pbc], start.cell[atoms.pbc], rtol=0, atol=_POSITION_TOLERANCE):
        return [f"the cell, whose edges were {', '.join(f'{edge:.3f}' for edge in start.cell.lengths())} angstrom"]
    scaled_offsets = start.cell.scaled_positions(atoms.positions - start.positions)
    is_displaced = (
        np.abs((scaled_offsets - np.round(scaled_offsets) * atoms.pbc) @ start.cell.complete().array).max(axis=1)
        > _POSITION_TOLERANCE
    )
    counts = {"positions": is_displaced.sum(), "species": (atoms.numbers != start.numbers).sum()}
    return [f"the {name} of {count} atoms" for name, count in counts.items() if count]


def _make_mismatch_error(path: PathLike, difference: str) -> InputError:
    return InputError(
        f"{path} belongs to another structure, potential or selection of sites: {difference}. Use the inputs "
        "of that run, or another restart path."
    )


def _read_format_1(path: PathLike, document: dict[str, Any], definition: RunDefinition, sampler: MDSampler) -> SavedRun:
    """Read format 1, with its samples. It has no velocities or time step, so the run thermalizes again."""
    lattice, model = sampler.monitor.lattice, sampler.model
    if document["problem"] != definition.format_1_hash:
        raise _make_mismatch_error(
            path, "it differs in the potential, the composition, the sites or whether the cell expands"
        )
    scaled_offsets = lattice.get_scaled_positions(wrap=False) - document["sites"]
    if (
        np.abs((scaled_offsets - np.round(scaled_offsets) * lattice.pbc) @ lattice.cell.complete().array).max()
        > _SITE_TOLERANCE
    ):
        raise _make_mismatch_error(path, "it differs in the positions of the sites")
    positions, cell, stored_sampler = np.array(document["positions"]), np.array(document["cell"]), document["sampler"]
    if not definition.expand and not np.allclose(cell, definition.start.cell, rtol=0, atol=_POSITION_TOLERANCE):
        raise _make_mismatch_error(path, "it differs in the cell")
    numbers = np.array(document["numbers"])[model.shells.sites]
    types = (numbers[:, None] == [atomic_numbers[symbol] for symbol in model.species]).argmax(axis=1).astype(np.uint8)
    md_state = replace(sampler.state.md_state, positions=positions, mean_positions=positions.copy(), cell=cell)
    state = SamplerState(
        md_state,
        types,
        lattice.positions[stored_sampler["site_of"]],
        document["random"],
        energy=stored_sampler["energy"],
    )
    state = replace(state, trials=stored_sampler["trials"], accepted=stored_sampler["accepted"])
    samples = SampleRecord.from_format_1(document["samples"], types)
    return SavedRun(state, samples, document["temperature_K"], document["seed"], document["history"])
