"""The manual's code blocks and the examples run, each in an empty directory."""

import ast
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from sroase.calculators.entries import load_catalogue
from sroase.calculators.potential_files import find_files
from sroase.cli.main import COMMANDS, build_parser

ROOT = Path(__file__).parents[1]
TUTORIAL = ROOT / "docs" / "tutorial.md"
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def extract_code_blocks(page, language):
    """Blocks marked python or bash are run. Those marked py or sh need input files, hardware or a long time."""
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def run_command(command, directory):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    process = subprocess.run(command, cwd=directory, env=environment, capture_output=True, text=True, timeout=1800)
    assert process.returncode == 0, process.stdout[-2000:] + process.stderr[-4000:]
    return process.stdout


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if extract_code_blocks(page, "python") and page != TUTORIAL],
    ids=lambda page: page.name,
)
def test_python_blocks_run(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(extract_code_blocks(page, "python")), encoding="utf-8")
    run_command([sys.executable, "page.py"], tmp_path)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if extract_code_blocks(page, "bash")], ids=lambda page: page.name
)
def test_shell_blocks_run(page, tmp_path):
    run_command(["bash", "-ec", "\n".join(extract_code_blocks(page, "bash"))], tmp_path)


def test_tutorial_reproduces_quoted_values(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(extract_code_blocks(TUTORIAL, "python")), namespace := {})
    text = TUTORIAL.read_text(encoding="utf-8").replace("−", "-")
    for pair, decimals in (("Al-Ni", 2), ("Al-Al", 1)):
        quoted_values = float(re.search(rf"{pair} (?:it )?is (-?[\d.]*\d)", text)[1])
        assert namespace["prediction"].order[pair][0] == pytest.approx(quoted_values, abs=0.7 * 10**-decimals)
    for name, fault in namespace["faults"].items():
        stiffness, *quoted_values = map(
            float, re.findall(r"-?[\d.]+", re.search(rf"^\| {name} (.*)", text, re.MULTILINE)[1])
        )
        assert namespace["relaxed"][name].info["C44"] == pytest.approx(stiffness, abs=1.5)
        for kind, value, error in zip(("intrinsic", "slip"), quoted_values[::2], quoted_values[1::2], strict=True):
            assert fault[kind] == pytest.approx(value, abs=4 * error)
            assert fault.error(kind) == pytest.approx(error, rel=0.4)


def create_example_param(script):
    """An example is marked slow if its docstring mentions minutes."""
    is_slow = "minutes" in ast.get_docstring(ast.parse(script.read_text()))
    return pytest.param(script, id=script.name, marks=[pytest.mark.slow] if is_slow else [])


@pytest.mark.parametrize("script", [create_example_param(script) for script in sorted(ROOT.glob("examples/*.py"))])
def test_example_runs(script, tmp_path):
    if "icet" in script.read_text():
        pytest.importorskip("icet")
    for name, entry in load_catalogue().items():
        if f'"{name}"' in script.read_text() and not find_files(entry):
            pytest.skip(f"{name} is not in SROASE_POTENTIALS")
    assert run_command([sys.executable, str(script)], tmp_path).strip()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for link, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)(?:#([^)\s]+))?\)", page.read_text(encoding="utf-8")):
        target = page.parent / link if link else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings], anchor


def get_command_options(command):
    return build_parser([command])._subparsers._group_actions[0].choices[command]._actions


@pytest.mark.parametrize("command", COMMANDS)
def test_command_and_options_are_documented(command):
    assert f"`{command}`" in (ROOT / "docs" / "cli.md").read_text()
    assert [action.dest for action in get_command_options(command) if not action.help] == []
    assert "json" in {action.dest for action in get_command_options(command)}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_documented_command_lines_parse(page):
    """This includes the blocks that are not run."""
    text = "\n".join(extract_code_blocks(page, "(?:ba)?sh")).replace("\\\n", " ")
    for line in re.findall(r"(?:^|bin/)sroase (.*)", text, re.MULTILINE):
        arguments = shlex.split(line, comments=True)
        assert build_parser(arguments[:1]).parse_args(arguments).command in COMMANDS
