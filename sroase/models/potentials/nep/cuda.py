"""The GPU backend of a NEP. The records, the neighbor search and the MD steps stay on the device.

Kernels are numba-cuda's, and other array arithmetic is CuPy's. numba's CUDA simulator runs both on numpy arrays.
"""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from ase import Atoms
from numba import config, cuda
from numba.core.errors import NumbaPerformanceWarning

from sroase.core.extras import require
from sroase.core.warning import warn
from sroase.dynamics.evaluator import Evaluator
from sroase.dynamics.langevin import ForceResults, MDSegment
from sroase.models.metropolis import TrialBatch
from sroase.models.model import Setting
from sroase.models.potentials.nep import cuda_kernels
from sroase.models.potentials.nep.atom import NEPState
from sroase.models.potentials.nep.evaluator import NEPEvaluator
from sroase.models.potentials.nep.model import NEPModel
from sroase.models.potentials.nep.tables import allocate_records
from sroase.structure.cell_list import reduce_cell

_xp: Any = np if config.ENABLE_CUDASIM else require("cupy", "cuda")
_BLOCK_SIZE = cuda_kernels.MAX_BLOCK_SIZE


def _to_host(array: Any) -> np.ndarray:
    return array if config.ENABLE_CUDASIM else _xp.asnumpy(array)


def _to_kernel_argument(value: Any) -> Any:
    """``value`` with every array in it, at any depth of named tuples, on the device."""
    if isinstance(value, tuple):
        return type(value)(*map(_to_kernel_argument, value))
    if config.ENABLE_CUDASIM or not isinstance(value, np.ndarray | _xp.ndarray):
        return value
    return cuda.to_device(value) if isinstance(value, np.ndarray) else cuda.as_cuda_array(value, sync=False)


def _allocate_device_records(shape: tuple[int, ...], dtype: np.dtype) -> tuple[Any, Any]:
    """Zeroed records on the device, and a view of them with an axis of floats."""
    if config.ENABLE_CUDASIM:
        records = allocate_records(shape, dtype)
        return records, records[..., None].view(np.float32)
    floats = _xp.zeros((*shape, dtype.itemsize // 4), np.float32)
    interface = {"shape": shape, "typestr": "|V4", "data": (floats.data.ptr, False), "version": 3}
    pointer = cuda.from_cuda_array_interface(interface, owner=floats).gpu_data
    return cuda.devicearray.DeviceNDArray(shape, floats.strides[:-1], dtype, gpu_data=pointer), floats


def _launch(kernel: Any, block_count: int, *arguments: Any) -> None:
    with warnings.catch_warnings(action="ignore", category=NumbaPerformanceWarning):  # Of a small cell's small grid.
        kernel[block_count, _BLOCK_SIZE](*map(_to_kernel_argument, arguments))


class CudaNEPEvaluator(NEPEvaluator):
    """`NEPEvaluator` with its state on the GPU. ``record_floats`` are the atoms' two records, viewed as floats."""

    array_module, pads_records = _xp, False

    def _upload(self, arrays: Any) -> Any:
        return _to_kernel_argument(arrays)

    def _allocate_state(self, atom_count: int) -> tuple[Any, ...]:
        arrays = (_allocate_device_records((atom_count,), dtype) for dtype in self.record_dtypes[:2])
        (radial, angular), self.record_floats = zip(*arrays, strict=True)
        return radial, angular, angular

    def _run_force_kernel(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        atom_count = len(self.state.kinds)
        forces, virials = _xp.zeros((atom_count, 3), np.int64), _xp.empty((atom_count, 6))
        self.neighbors = _xp.empty((atom_count, self.neighbor_capacity), np.uint32), _xp.empty(atom_count, np.int32)
        outputs = cuda_kernels.ForceArrays(forces, virials, *self.neighbors)
        _launch(cuda_kernels.calculate_forces, -(-atom_count // _BLOCK_SIZE), self.state, outputs)
        energy_column = self.record_dtypes[0].fields["energy"][1] // 4  # type: ignore[index]
        return (self.record_floats[0][:, energy_column], forces, virials) if self.neighbors[1].min() >= 0 else None

    def _download(self, results: ForceResults) -> ForceResults:
        assert results.atomic_energies is not None
        return results._replace(forces=_to_host(results.forces), atomic_energies=_to_host(results.atomic_energies))

    def run_md_steps(self, step_count: int, segment: MDSegment, atoms: Atoms, rng: np.random.Generator) -> None:
        """Integrate on the device. ASE's constraints and the library need the positions on the host at each step."""
        if atoms.constraints or not self.is_verified:
            return super().run_md_steps(step_count, segment, atoms, rng)
        device_rng = _xp.random.default_rng(int(rng.integers(2**63)))
        arrays = {name: _xp.array(getattr(segment, name)) for name in ("positions", "velocities", "mean_positions")}
        results = segment.results._replace(forces=_xp.asarray(segment.results.forces))
        on_device = replace(segment, results=results, **arrays)

        def draw_noise() -> np.ndarray:
            noise = device_rng.standard_normal((len(atoms), 3))
            return noise - noise.mean(axis=0)

        self._load_kinds(atoms)
        on_device.run_steps(
            step_count,
            draw_noise,
            lambda positions: (positions, self._calculate(atoms, positions)),
        )
        segment.positions, segment.velocities = _to_host(on_device.positions), _to_host(on_device.velocities)
        segment.results, segment.energy_drift = self._download(on_device.results), on_device.energy_drift
        atoms.positions, segment.mean_positions[:] = segment.positions, _to_host(on_device.mean_positions)
        self._cache_results(atoms, segment.results)


class CudaNEPModel(NEPModel):
    """`NEPModel` with a thread block for each domain. The domains are as small as they can be, to fill the GPU."""

    route, domain_size = "compiled NEP on the GPU", 1
    evaluator: CudaNEPEvaluator
    _state: NEPState

    def build_state(self) -> None:
        super().build_state()
        self._workspace: cuda_kernels.Workspace | None = None

    def _allocate_workspace(self, block_count: int) -> cuda_kernels.Workspace:
        evaluator = self.evaluator
        slot_count, dtypes = int(evaluator.neighbors[1].max()) + 1, evaluator.record_dtypes[:2]
        log_shape = block_count, 2, slot_count
        saved = [_allocate_device_records(log_shape, dtype)[0] for dtype in dtypes]
        terms, term_floats = zip(*(_allocate_device_records(log_shape[::2], dtype) for dtype in dtypes), strict=True)
        log = _xp.zeros(log_shape, np.uint32), _xp.zeros(log_shape, np.uint8)
        arrays = [*log, *saved, *terms, *term_floats, *evaluator.record_floats, *evaluator.neighbors]
        return _to_kernel_argument(cuda_kernels.Workspace(*arrays))

    def run_trial_batches(self, batches: list[TrialBatch]) -> list[tuple[int, int, float]]:
        if self._workspace is None or len(self._workspace.atoms) < len(batches):
            self._workspace = self._allocate_workspace(len(batches))
        totals, first = _xp.zeros((len(batches), 3)), batches[0]
        packed = cuda_kernels.PackedBatches(
            move=first.move,
            domains=np.concatenate([batch.domain for batch in batches]),
            offsets=np.cumsum([0, *(len(batch.domain) for batch in batches)]),
            trial_counts=np.array([batch.trial_count for batch in batches]),
            kT=float(first.kT),
            kinds=first.kinds,
            potentials=first.potentials,
            seeds=np.array([batch.seed for batch in batches], np.uint64),
            totals=totals,
        )
        _launch(cuda_kernels.run_trials, len(batches), self._state, self._workspace, packed)
        rows = totals.tolist()
        self.kinds = _to_host(_xp.asarray(self._state.kinds))
        return [(int(trials), int(accepted), energy_change) for trials, accepted, energy_change in rows]

    def run_trial_batch(self, batch: TrialBatch) -> tuple[int, int, float]:
        return self.run_trial_batches([batch])[0]


def create_model(setting: Setting, evaluator: Evaluator) -> NEPModel:
    """The GPU's model, unless an atom could have the same neighbor twice, which two threads would then update."""
    atoms, cutoff = setting.atoms, evaluator.calc.reach  # type: ignore[attr-defined]
    if np.all(np.linalg.norm(reduce_cell(atoms.cell.array, atoms.pbc), axis=1)[atoms.pbc] > 2 * cutoff):
        return CudaNEPModel(setting, evaluator)
    model = NEPModel(setting, NEPEvaluator(evaluator.calc))  # type: ignore[arg-type]
    model.remarks = (f"Swaps run on the CPU, since a cell vector is shorter than twice the cutoff ({2 * cutoff:g} A).",)
    warn(*model.remarks)
    return model
