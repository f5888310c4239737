"""Executors, tested with real processes and a local Dask cluster that the tests start and kill."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import ase.db
import numpy as np
import psutil
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info

from sroase.calculators.catalogue import get_calculator
from sroase.core.errors import CalculationError, InputError, SROWarning
from sroase.core.threads import get_thread_count
from sroase.execution.executors import open_executor
from sroase.execution.local import LocalExecutor
from sroase.workflows.labelling import label

STRUCTURES = [bulk("Cu").repeat((n, 1, 1)) for n in range(1, 9)]

# No main guard, as in a typical user script. The last two structures block on a file until the run is killed.
SCRIPT = """
import os, sys, time
from ase.build import bulk
from sroase.workflows.labelling import label

def size(atoms):
    while len(atoms) > 6 and not os.path.exists("go"):
        open(f"waiting-{os.getpid()}", "w").close()
        time.sleep(0.05)
    return len(atoms)

structures = [bulk("Cu").repeat((n, 1, 1)) for n in range(1, 9)]
labels = label(structures, size, database="labels.db", executor=2)
print(sum(result.reused for result in labels), sum(result["value"] for result in labels))
"""


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def make_crashing_function(marker):
    def count_atoms(atoms):
        if len(atoms) == 4 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return len(atoms)

    return count_atoms


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0", "host": "127.0.0.1"}
    with LocalCluster(**options, silence_logs=50) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def test_worker_crash_fails_only_its_structure(tmp_path):
    crash_once = make_crashing_function(tmp_path / "died")
    with LocalExecutor(2) as executor:
        labels = label(
            STRUCTURES, lambda atoms: os._exit(3) if len(atoms) == 7 else crash_once(atoms), executor=executor
        )
        assert list(executor.map(abs, [-1, -2])) == [1, 2]
    assert (tmp_path / "died").exists()
    assert [result["value"] for result in labels if result.ok] == [1, 2, 3, 4, 5, 6, 8]
    assert labels[6].status == "failed" and "died" in labels[6].reason


@pytest.mark.parametrize("stop_signal", [signal.SIGKILL, signal.SIGINT])
def test_stopped_parent_leaves_no_worker_and_rerun_resumes(tmp_path, stop_signal):
    (tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, "script.py"]
    restore = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL, preexec_fn=restore) as main:
        try:
            wait_for(lambda: len(list(tmp_path.glob("waiting-*"))) == 2)
            wait_for(lambda: len(ase.db.connect(tmp_path / "labels.db")) == 6)
            children = psutil.Process(main.pid).children(recursive=True)
            main.send_signal(stop_signal)
            main.wait(60)
            wait_for(lambda: not any(map(is_alive, children)))
        finally:
            (tmp_path / "go").touch()
    rerun = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (rerun.stdout, rerun.stderr) == ("6 36.0\n", "")


def test_workers_use_one_thread_each(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "8")
    monkeypatch.setenv("SROASE_NUM_THREADS", "16")

    def count_threads(atoms):
        np.linalg.eigvalsh(np.eye(3))
        library_counts = [pool["num_threads"] for pool in threadpool_info()]
        return max(int(os.environ["OMP_NUM_THREADS"]), get_thread_count(), *library_counts)

    assert label(STRUCTURES[:1], count_threads)[0]["value"] == 1


def test_stopped_executor_stores_no_failures(tmp_path):
    executor = ThreadPoolExecutor(1)
    executor.shutdown()
    with pytest.raises(CalculationError, match="run again"):
        label(STRUCTURES, len, executor=executor, database=tmp_path / "labels.db")
    assert len(ase.db.connect(tmp_path / "labels.db")) == 0


def test_dask_labels_match_serial_labels(client, tmp_path):
    expected = [result.values for result in label(STRUCTURES[:3], EMT(), executor=1)]
    client.write_scheduler_file(str(tmp_path / "scheduler.json"))
    for executor in (client, client.cluster, client.scheduler.address, tmp_path / "scheduler.json"):
        assert [result.values for result in label(STRUCTURES[:3], EMT(), executor=executor)] == expected
    with open_executor(client) as executor:
        assert executor.submit(os.getpid).result() in client.run(os.getpid).values()


def test_dask_survives_a_killed_worker(client, tmp_path):
    labels = label(
        STRUCTURES, make_crashing_function(tmp_path / "died"), executor=client, database=tmp_path / "labels.db"
    )
    assert (tmp_path / "died").exists() and [result["value"] for result in labels] == list(range(1, 9))
    assert len(ase.db.connect(tmp_path / "labels.db")) == 8


def test_unreachable_scheduler_raises_input_error(monkeypatch):
    monkeypatch.setattr("sroase.execution.cluster._CONNECT_SECONDS", 0.3)
    with LocalCluster(n_workers=0, dashboard_address="127.0.0.1:0", host="127.0.0.1") as cluster:
        address = cluster.scheduler_address
    with pytest.raises(InputError, match="Cannot reach"):
        label(STRUCTURES, len, executor=address)


def test_starting_worker_ignores_sigint():
    script = """
import signal, time, psutil, sroase as sro
with sro.LocalExecutor(1) as executor:
    future, workers = executor.submit(signal.pthread_sigmask, signal.SIG_BLOCK, []), []
    while not workers:
        workers = [child for child in psutil.Process().children() if "LokyProcess" in " ".join(child.cmdline())]
    while not future.done():
        workers[0].send_signal(signal.SIGINT)
        time.sleep(0.02)
    assert future.result() == set()
"""
    completed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=120)
    assert (completed.returncode, completed.stderr) == (0, "")


def make_hanging_function(directory):
    def count_atoms(atoms):
        if len(atoms) == 3:
            (directory / "hung").write_text(str(os.getpid()))
            time.sleep(600)
        return len(atoms)

    return count_atoms


@pytest.mark.parametrize("backend", ["local", "dask"])
def test_timeout_fails_one_label_and_replaces_worker(backend, request, tmp_path):
    executor = 1 if backend == "local" else request.getfixturevalue("client")
    label(STRUCTURES, len, executor=executor)  # Dask's workers count their imports as part of their first task.
    labels = label(STRUCTURES, make_hanging_function(tmp_path), executor=executor, timeout=4)
    assert [result["value"] for result in labels if result.ok] == [1, 2, 4, 5, 6, 7, 8]
    assert labels[2].status == "failed" and "time limit of 4 s" in labels[2].reason
    wait_for(lambda: not psutil.pid_exists(int((tmp_path / "hung").read_text())))


def test_unsupported_timeout_is_rejected():
    with ThreadPoolExecutor(1) as threads, pytest.raises(InputError, match="cannot stop a running task"):
        label(STRUCTURES, len, executor=threads, timeout=1)
    with pytest.raises(InputError, match="timeout must be above zero"):
        label(STRUCTURES, len, timeout=0)


def test_workers_start_under_mpiexec():
    launcher = Path(sys.executable).with_name("mpiexec")
    if not launcher.exists():
        pytest.skip("the mpich wheel is not installed")
    script = """
import sroase as sro
from ase.build import bulk
cells = [bulk("Ni", a=3.52), bulk("Cu", a=3.615)]
labels = sro.label(cells, "Onat2014", function=lambda atoms: atoms.get_potential_energy(), executor=2)
print([round(result["value"], 2) for result in labels])
"""
    completed = subprocess.run([launcher, "-n", "1", sys.executable, "-c", script], capture_output=True, timeout=120)
    assert completed.stdout == b"[-4.45, -3.54]\n", completed.stderr


def test_calculator_is_sent_to_cluster_once(client):
    def count_received_bytes(dask_scheduler):
        return sum(len(protocol.dumps(task.run_spec)) for task in dask_scheduler.tasks.values())

    from distributed.protocol import pickle as protocol

    calc, sizes = get_calculator("Onat2014"), []
    cells = [bulk("Cu", a=3.5 + n / 100) for n in range(40)]
    label(
        cells,
        calc,
        function=lambda atoms: time.sleep(0.02) or atoms.get_potential_energy(),
        executor=client,
        progress=lambda _, completed, __: (
            completed == 1 and sizes.append(client.run_on_scheduler(count_received_bytes))
        ),
    )
    assert 0.9 < sizes[0] / len(protocol.dumps(calc)) < 2


def test_empty_cluster_warns_and_closed_client_raises(monkeypatch):
    monkeypatch.setattr("sroase.execution.cluster._NO_WORKER_WARNING_SECONDS", 0.1)
    with LocalCluster(n_workers=0, dashboard_address="127.0.0.1:0", host="127.0.0.1") as cluster:
        client = Client(cluster, set_as_default=False)
        threading.Timer(4, client.close).start()
        with pytest.warns(SROWarning, match="no workers"), pytest.raises(CalculationError, match="run again"):
            label(STRUCTURES, len, executor=client)
        with pytest.raises(InputError, match="Dask client is clos"):
            label(STRUCTURES, len, executor=client)


@pytest.mark.parametrize(
    "scheme, cause", [("postgresql", "pip install ase-db-backends"), ("https", "no database like")]
)
def test_unsupported_database_url_is_rejected_without_password(scheme, cause, monkeypatch):
    monkeypatch.setitem(sys.modules, "ase_db_backends", None)
    monkeypatch.setitem(sys.modules, "psycopg2", None)
    with pytest.raises((InputError, ImportError), match=cause) as caught:
        label(STRUCTURES, len, database=f"{scheme}://ann:secret@server.invalid/labels")
    assert "secret" not in str(caught.value) and "ann:***@" in str(caught.value)
