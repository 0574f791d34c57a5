"""Settings of the manual, which `make docs` builds with no network access."""

import contextlib
import importlib.metadata
import io
import logging
import os
import re

from qiskit_productlearn.cli.main import main

project = "qiskit-productlearn"
release = importlib.metadata.version(project)

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
]

# The source folder is the whole clone, so a relative link works on the site and in a file browser.
root_doc = "docs/index"
include_patterns = ["docs/**", "tutorials/*.ipynb"]
exclude_patterns = [".*", "**/.*", "build"]

myst_heading_anchors = 3
# The tutorials show their stored outputs; `make notebooks` runs them.
nb_execution_mode = "off"
nb_merge_streams = True

autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
# NumPy's aliases expand to a page of unions. The docstrings say what each argument takes.
autodoc_typehints = "none"
add_module_names = False
python_use_unqualified_type_names = True
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = project
html_show_copyright = False
html_copy_source = False
html_extra_path = ["site/index.html"]
html_static_path = ["site/style.css"]
html_css_files = ["style.css"]

# The theme's colour library turns on every logger.
logging.getLogger("qiskit").setLevel(logging.WARNING)


def escape_formulas(app, what, name, obj, options, lines):
    """Keep the bars and stars of formulas, such as |f| and x*, from being read as markup."""
    for number, line in enumerate(lines):
        parts = re.split(r"(``.*?``)", line)
        parts[::2] = [re.sub(r"([|*])", r"\\\1", part) for part in parts[::2]]
        lines[number] = "".join(parts)


def insert_help(app, page, source):
    """Replace each ``<!-- productlearn … --help -->`` by what that command prints."""

    def printed(match):
        with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
            main(match[1].split())
        return f"```text\n{text.getvalue()}```"

    source[0] = re.sub(r"<!-- productlearn (.*--help) -->", printed, source[0])


def setup(app):
    os.environ["COLUMNS"] = "100"
    app.connect("source-read", insert_help)
    # Before napoleon, which adds markup of its own.
    app.connect("autodoc-process-docstring", escape_formulas, priority=400)
