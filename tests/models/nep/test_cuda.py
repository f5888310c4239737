"""The GPU backend. Without a GPU it is compiled to PTX, and run in numba's simulator."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numba
import numpy as np
import pytest
from ase.build import bulk
from random_nep import create_random_nep

import sroase as sro
from sroase.models.potentials.nep.atom import NEPState
from sroase.models.potentials.nep.neighbors import bin_points
from sroase.models.potentials.nep.tables import build_state_dtypes, build_tables

pytest.importorskip("nep_adapters")
pytest.importorskip("numba_cuda")
cuda = pytest.importorskip("numba.cuda")


@pytest.mark.parametrize("is_simulated", [True, False], ids=["simulator", "GPU"])
def test_the_gpu_backend_matches_the_cpu(is_simulated, tmp_path):
    if not is_simulated and not cuda.is_available():
        pytest.skip("there is no GPU")
    environment = os.environ | {"NUMBA_ENABLE_CUDASIM": str(int(is_simulated))}
    command = [sys.executable, Path(__file__).with_name("check_cuda.py")]
    process = subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert process.returncode == 0 and "matches" in process.stdout, process.stderr[-4000:]


def test_kernels_compile_to_ptx(tmp_path, monkeypatch):
    from sroase.models.potentials.nep import cuda_kernels

    # numba-cuda asks the present device for the architecture of a device function.
    monkeypatch.setattr("numba.cuda.dispatcher.get_current_device", lambda: SimpleNamespace(compute_capability=(9, 0)))
    tables = build_tables(create_random_nep(tmp_path), ["Cu", "Ni"], np.dtype(np.float32))
    dtypes = build_state_dtypes(tables, padded=False)

    def create_arrays(axis_count, *array_dtypes):
        return [np.zeros((2,) * axis_count, dtype) for dtype in array_dtypes]

    state = NEPState(*create_arrays(1, "u1", *dtypes), bin_points(np.zeros((1, 3)), bulk("Ni"), 4.2, np), tables)
    log, terms = create_arrays(3, "u4", "u1", *dtypes[:2]), create_arrays(2, *dtypes[:2])
    neighbors = *create_arrays(2, "u4"), *create_arrays(1, "i4")
    workspace = cuda_kernels.Workspace(
        *log, *terms, *create_arrays(3, "f4", "f4"), *create_arrays(2, "f4", "f4"), *neighbors
    )
    domains, moves = create_arrays(1, "u4", int, int), create_arrays(1, "u1", float, "u8")
    packed = cuda_kernels.PackedBatches(0, *domains, 1.0, *moves, np.zeros((2, 3)))
    outputs = cuda_kernels.ForceArrays(*create_arrays(2, int, float), *neighbors)
    for kernel, arguments, instruction in (
        (cuda_kernels.calculate_forces, (state, outputs), "atom.global.add.u64"),
        (cuda_kernels.run_trials, (state, workspace, packed), "bar.sync"),
    ):
        ptx, _ = cuda.compile_ptx(kernel.py_func, tuple(map(numba.typeof, arguments)), cc=(9, 0), abi="numba")
        assert instruction in ptx


def test_cuda_without_a_gpu_is_refused(tmp_path):
    if cuda.is_available():
        pytest.skip("there is a GPU")
    with pytest.raises(sro.InputError, match="needs an NVIDIA GPU"):
        create_random_nep(tmp_path, device="cuda")
