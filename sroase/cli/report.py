"""sroase report: the history of a file, the commands that reproduce it, a methods paragraph and BibTeX."""

import argparse
import json
import os
import re
import shlex
import tomllib
from contextlib import suppress
from functools import cache
from importlib import resources
from typing import Any

from sroase.cli.output import emit
from sroase.cli.paths import as_input_path
from sroase.core.errors import InputError
from sroase.core.files import SIDECAR_SUFFIX, read_sidecar
from sroase.core.provenance import RECORD_KEY, Step, create_record, get_steps, map_strings, parse_record
from sroase.core.text import read_text
from sroase.io.read import read

_GAP_DESCRIPTIONS = {
    "modified": "the atoms were changed outside sroase",
    "omitted": "further steps, which are not recorded",
    "unreadable": "steps whose record is damaged, or is from a later sroase",
}
_KEY_PARAMETERS = ("composition", "lattice", "size", "natoms", "alpha", "temperature", "temperature_K", "sweeps")
_CITATION = re.compile(r"(?P<author>.+), (?P<journal>[^,]+) (?P<volume>\d+), (?P<pages>\w+) \((?P<year>\d{4})\)")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=as_input_path, help="structure, table or JSON file written by sroase")


def run(args: argparse.Namespace) -> int:
    # Escaping control characters keeps a record from adding lines to the script or sequences to the terminal.
    steps = map_strings(_load_steps(args.file), lambda text: text if text.isprintable() else repr(text)[1:-1])
    try:
        history = [f"{number}. {_describe_step(step)}" for number, step in enumerate(steps, 1)]
        commands = [_format_command(step) for step in steps if "arguments" in step]
        script, (methods, references) = _format_script(steps), _describe_methods(steps)
        bibtex = "\n\n".join(_format_bibtex(key, fields) for key, fields in references.items())
    except (AttributeError, KeyError, TypeError) as error:
        raise InputError(f"The provenance record of {args.file} is damaged ({error!r}).") from error
    sections = {"History": "\n".join(history), "Commands": script, "Methods": methods, "BibTeX": bibtex}
    data = {"history": steps, "commands": commands, "script": script, "methods": methods, "bibtex": bibtex}
    emit(args, data, *(f"{title}\n\n{text}" for title, text in sections.items()))
    return 0


def _load_steps(path: str) -> list[Step]:
    path = path.removesuffix(SIDECAR_SUFFIX)
    if not os.path.isfile(path):
        raise InputError(f"Cannot read {path}: it is not a file. Check the file name.")
    record = read_sidecar(path) or _read_embedded(path)
    if record is None and os.path.exists(os.path.realpath(path) + SIDECAR_SUFFIX):
        raise InputError(f"{path} has changed since {path}{SIDECAR_SUFFIX} was written, so that record does not apply.")
    if not (steps := parse_record(record, os.path.basename(path))):
        raise InputError(f"{path} has no provenance record. If it was moved, move its {SIDECAR_SUFFIX} file with it.")
    if steps == [{"operation": "unreadable"}]:
        raise InputError(f"The provenance record of {path} is damaged, or is from a later sroase. Try upgrading.")
    return steps


def _read_embedded(path: str) -> Any:
    """Return the record in a JSON file or in the last frame of a structure file, or None."""
    document = None
    with suppress(ValueError, RecursionError):  # InputError is a ValueError: a binary or large file is no JSON.
        document = json.loads(read_text(path))
    if isinstance(document, dict):
        if RECORD_KEY in document or "sroase_version" not in document:
            return document.get(RECORD_KEY)
        return create_record([{"operation": f"write {document.get('format')}", "version": document["sroase_version"]}])
    steps = [] if path.lower().endswith(".csv") else get_steps(read(path))
    return create_record(steps, path) if steps else None


def _describe_step(step: Step) -> str:
    if step["operation"] in _GAP_DESCRIPTIONS:
        return _GAP_DESCRIPTIONS[step["operation"]]
    details = [f"{name} {step[name]}" for name in ("version", "seed", "threads") if step.get(name) is not None]
    lines = [f"{step['operation']} ({', '.join(details)}){', interrupted' if step.get('interrupted') else ''}"]
    parameters = {name: value for name, value in step.get("parameters", {}).items() if value is not None}
    lines += [", ".join(f"{name}={value!r}" for name, value in parameters.items())] if parameters else []
    for kind, key in (("potential", "name"), ("input", "path")):
        lines += [f"{kind} {item[key]}, SHA-256 {item['sha256'] or 'unknown'}" for item in step.get(f"{kind}s", ())]
    return "\n   ".join(lines)


def _format_command(step: Step) -> str:
    arguments, seed = step["arguments"], step["parameters"].get("seed")
    index = arguments.index("--") if "--" in arguments else len(arguments)
    options = [] if seed is None else ["--seed", str(seed)]
    return shlex.join(["sroase", *arguments[:index], *options, *arguments[index:]])


def _format_script(steps: list[Step]) -> str:
    lines, thread_count = [], None
    for step in steps:
        if "arguments" not in step:
            lines.append(
                f"# No command reproduces this step: {_GAP_DESCRIPTIONS.get(step['operation'], step['operation'])}"
            )
            continue
        if step.get("interrupted"):
            lines.append("# The next command was interrupted, so repeating it gives another result.")
        if step["threads"] != thread_count:
            lines.append(f"export SROASE_NUM_THREADS={shlex.quote(str(thread_count := step['threads']))}")
        lines.append(_format_command(step))
    return "\n".join(lines)


@cache
def _load_bibliography() -> dict[str, Any]:
    return tomllib.loads((resources.files("sroase.cli") / "methods.toml").read_text(encoding="utf-8"))


def _describe_methods(steps: list[Step]) -> tuple[str, dict[str, dict[str, str]]]:
    """Return the methods paragraph, and the BibTeX fields of its references by key."""
    bibliography = _load_bibliography()
    versions = " and ".join(dict.fromkeys(str(step["version"]) for step in steps if step.get("version")))
    sentences = [f"Calculations used sroase {versions} \\cite{{sroase,DingFeugmo}}."]
    references = {"sroase": {"author": "{The sroase developers}", "title": "sroase", "note": f"Version {versions}"}}
    references["DingFeugmo"] = bibliography["references"]["DingFeugmo"]
    for step in steps:
        names = {step["operation"], *step.get("methods", ())}
        for method in bibliography["methods"]:
            if names.intersection(method["names"]):
                keys = method.get("cite", [])
                references |= {key: bibliography["references"][key] for key in keys}
                sentences.append(method["text"] + (f" \\cite{{{','.join(keys)}}}." if keys else "."))
        for potential in step.get("potentials", ()):
            key, citation = re.sub(r"[^A-Za-z0-9-]", "", potential["name"]), ""
            if potential["citation"]:
                references[key], citation = _parse_citation(potential), f" \\cite{{{key}}}"
            sentences.append(f"Energies came from the potential {potential['name']}{citation}.")
        values = {name: step.get("parameters", {}).get(name) for name in _KEY_PARAMETERS} | {"seed": step.get("seed")}
        if settings := "; ".join(_format_setting(name, value) for name, value in values.items() if value is not None):
            sentences.append(f"The settings of {step['operation']} were: {settings}.")
    return " ".join(dict.fromkeys(sentences)), references


def _format_setting(name: str, value: Any) -> str:
    items = value if isinstance(value, list) else [value]
    text = ", ".join(f"{item:g}" if isinstance(item, float) else str(item) for item in items)
    return f"temperature {text} K" if name.startswith("temperature") else f"{name} {text}"


def _parse_citation(potential: dict[str, Any]) -> dict[str, str]:
    """Return the BibTeX fields of a citation in the catalogue's form. Any other form becomes a note."""
    citation, doi = (re.sub(r"[\\{}]", "", potential[name] or "") for name in ("citation", "doi"))
    citation = re.sub(r"[%&#$_]", r"\\\g<0>", citation)
    fields = match.groupdict() if (match := _CITATION.fullmatch(citation)) else {"note": citation}
    if match:
        fields["author"] = fields["author"].replace(", ", " and ").replace(" et al.", " and others")
    return fields | ({"doi": doi} if doi else {})


def _format_bibtex(key: str, fields: dict[str, str]) -> str:
    body = "".join(f"  {name} = {{{value}}},\n" for name, value in fields.items())
    return f"@{'article' if 'journal' in fields else 'misc'}{{{key},\n{body}}}"
