"""A Sphinx extension that appends the table of contents, the API reference and the command reference to their pages.

The Markdown files contain no directives, so they also read well without Sphinx.
"""

import re
from pathlib import Path

import sroase
from sroase.cli.main import COMMANDS, build_parser
from sroase.core.results import BaseResult


def build_complete_parser():
    return build_parser(list(COMMANDS))


def find_subclasses(base_class):
    for subclass in base_class.__subclasses__():
        yield subclass
        yield from find_subclasses(subclass)


def format_rst_block(*lines):
    return "\n".join(["", "```{eval-rst}", *lines, "```", ""])


def format_autodoc(qualified_name, documented_object):
    if isinstance(documented_object, type):
        options = ["   :members:", "   :inherited-members: Calculator, BaseCalculator, BaseException, Executor"]
        return format_rst_block(f".. autoclass:: {qualified_name}", *options)
    directive = "autofunction" if hasattr(documented_object, "__code__") else "autodata"
    return format_rst_block(f".. {directive}:: {qualified_name}")


def format_api_reference(_):
    public_objects = {name: getattr(sroase, name) for name in sorted(sroase.__all__, key=str.lower)}
    # Loading the public names has imported every result class.
    result_classes = {cls for cls in find_subclasses(BaseResult) if cls not in public_objects.values()}
    sections = ["\n## Functions and classes\n"]
    sections += [format_autodoc(f"sroase.{name}", value) for name, value in public_objects.items()]
    sections.append("\n## Result classes\n\nsroase returns these objects. Their module paths are not public.\n")
    for cls in sorted(result_classes, key=lambda cls: (cls.__name__, cls.__module__)):
        sections.append(format_autodoc(f"{cls.__module__}.{cls.__name__}", cls))
    return "".join(sections)


def format_command_reference(_):
    options = [f"   :module: {__name__}", "   :func: build_complete_parser", "   :prog: sroase", "   :nodefault:"]
    return "".join(
        f"\n## sroase {command}\n" + format_rst_block(".. argparse::", *options, f"   :path: {command}")
        for command in COMMANDS
    )


def format_toctree(index_text):
    """List every page, in the order of the links in ``index_text``."""
    linked_pages = re.findall(r"\]\((\w+)\.md\)", index_text)
    other_pages = sorted({path.stem for path in Path(__file__).parent.glob("*.md")} - {"index"})
    return "\n".join(["", "```{toctree}", ":hidden:", "", *dict.fromkeys(linked_pages + other_pages), "```", ""])


def append_generated_section(app, page, source):
    formatters = {"index": format_toctree, "api": format_api_reference, "cli": format_command_reference}
    if page in formatters:
        source[0] += formatters[page](source[0])


def setup(app):
    app.connect("source-read", append_generated_section)
