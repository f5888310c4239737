"""Sphinx configuration. Build the manual with: sphinx-build -W docs build/manual"""

import sys
from pathlib import Path

import sroase

sys.path.insert(0, str(Path(__file__).parent))

project = "sroase"
release = sroase.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxarg.ext", "generated_sections"]
html_theme = "furo"
html_show_copyright = False
default_role = "py:obj"
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
napoleon_use_ivar = True
python_maximum_signature_line_length = 88
toc_object_entries_show_parents = "hide"
