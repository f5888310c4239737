import dataclasses
import functools
import http.server
import os
import shutil
import threading

import pytest
from ase.build import bulk
from ase.calculators.emt import EMT

from sroase.calculators.catalogue import get_calculator
from sroase.calculators.entries import load_catalogue
from sroase.calculators.potential_files import fetch_files, find_files, get_cache_directory
from sroase.core.errors import InputError, SROWarning


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "name, symbol, lattice, a, energy",
    [  # the lattice constants and cohesive energies that the potentials were fitted to
        ("Wang2023", "Cr", "bcc", 2.881, -4.10),
        ("Onat2014", "Cu", "fcc", 3.615, -3.54),
        ("Choi2018", "Mn", "bcc", 2.9214, -2.90),
        ("Lee2004", "Cu", "fcc", 3.6133, -3.54),
        ("Wu2017", "Fe", "bcc", 2.8637, -4.29),
        ("Huang2021", "Ta", "bcc", 3.3024, -8.09),
        ("Farkas2018", "Ni", "fcc", 3.52, -4.45),
        ("Sharifi2025", "Al", "fcc", 4.05, -3.36),
    ],
)
def test_catalogue_entry_reproduces_cohesive_energy(files, name, symbol, lattice, a, energy):
    files(name)
    calc = get_calculator(name.upper(), download=False)
    assert calc.potential_name == name
    assert calc.get_potential_energy(bulk(symbol, lattice, a=a)) == pytest.approx(energy, abs=0.005)


def test_name_lookup_ignores_case_and_rejects_invalid_names():
    assert isinstance(get_calculator("emt"), EMT)
    for name, message in [("Choi2019", "Did you mean Choi2018"), (None, "name or path"), ("x.meam", "sroase.MEAM")]:
        with pytest.raises(InputError, match=message):
            get_calculator(name)


@pytest.fixture
def served_entry(files, tmp_path, monkeypatch):
    """A two-file entry that is available only from a local HTTP server: (entry, served directory, request paths)."""
    original = load_catalogue()["Wang2023"]
    directory = tmp_path / "served"
    directory.mkdir()
    hashes = dict(zip(["library.meam", "test.meam"], original.files.values(), strict=True))
    for name, path in zip(hashes, files("Wang2023"), strict=True):
        shutil.copy(path, directory / name)
    requests = []

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_request(self, *_):
            requests.append(self.path)

    server = http.server.HTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=directory))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("SROASE_POTENTIALS", raising=False)
    entry = dataclasses.replace(original, name="Test", files=hashes, url=f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setitem(load_catalogue(), "Test", entry)
    yield entry, directory, requests
    server.shutdown()
    server.server_close()


def test_download_is_cached_and_repeated_after_corruption(served_entry, cli):
    entry, _, requests = served_entry
    assert get_calculator("test").get_potential_energy(bulk("Ni", a=3.5214)) == pytest.approx(-4.45)
    fetch_files(entry)
    assert requests == ["/library.meam", "/test.meam"]
    (get_cache_directory(entry) / "library.meam").write_text("truncated")
    assert cli("potentials", "test", "--fetch")[0] == 0
    assert len(requests) == 4 and find_files(entry)


@pytest.mark.parametrize("content, cause", [(None, "404"), (b"rc = 4\n", "SHA-256")])
def test_failed_download_leaves_empty_cache_and_names_remedy(served_entry, content, cause):
    entry, directory, _ = served_entry
    (directory / "test.meam").unlink()
    if content:
        (directory / "test.meam").write_bytes(content)
    with pytest.raises(InputError, match=f"{cause}.*Put library.meam and test.meam in {get_cache_directory(entry)}"):
        get_calculator("Test")
    assert not os.listdir(get_cache_directory(entry))


def test_download_false_sends_no_request(served_entry):
    with pytest.raises(InputError, match="not available locally.*SROASE_POTENTIALS"):
        get_calculator("Test", download=False)
    assert not served_entry[2]


def test_unhashed_download_warns_and_rejects_html(served_entry):
    entry, directory, _ = served_entry
    entry = dataclasses.replace(entry, files=dict.fromkeys(entry.files))
    with pytest.warns(SROWarning, match="could not be verified"):
        fetch_files(entry)
    shutil.rmtree(get_cache_directory(entry))
    (directory / "test.meam").write_text("<html>Sign in</html>")
    with pytest.raises(InputError, match="web page"):
        fetch_files(entry)


def test_search_path_selects_directory_with_matching_hashes(served_entry, tmp_path, monkeypatch):
    entry, directory, requests = served_entry
    edited_directory, valid_directory = tmp_path / "root" / "a", tmp_path / "root" / "b" / "c"
    shutil.copytree(directory, edited_directory)
    (edited_directory / "library.meam").write_text("another library")
    monkeypatch.setenv("SROASE_POTENTIALS", os.pathsep.join([str(tmp_path / "absent"), "", str(tmp_path / "root")]))
    with pytest.raises(InputError, match="library.meam is damaged"):
        fetch_files(entry)
    shutil.copytree(directory, valid_directory)
    assert fetch_files(entry) == [valid_directory / "library.meam", valid_directory / "test.meam"]
    assert not requests


def test_hash_check_accepts_crlf(files, tmp_path, monkeypatch):
    for path in files("Wang2023"):
        (tmp_path / path.name).write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    monkeypatch.setenv("SROASE_POTENTIALS", str(tmp_path))
    assert find_files(load_catalogue()["Wang2023"])[0].parent == tmp_path
    assert get_calculator("Wang2023").get_potential_energy(bulk("Cr", a=2.881)) == pytest.approx(-4.10, abs=0.005)


def test_unhashed_entry_rejects_library_of_another_potential(files, tmp_path, monkeypatch):
    shutil.copy(files("Wang2023")[0].with_name("library.meam"), tmp_path)
    (tmp_path / "FeMnNiTiCuCrCoAl.meam").write_text("rc = 4\n")
    monkeypatch.setenv("SROASE_POTENTIALS", str(tmp_path))
    with pytest.raises(InputError, match="library of another potential"):
        find_files(load_catalogue()["Sharifi2025"])
