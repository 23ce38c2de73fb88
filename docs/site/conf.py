"""Sphinx's settings for `make docs`. The sources are the repository's own Markdown files and examples."""

import re
import shutil
from pathlib import Path

import torchtr

ROOT = Path(__file__).parents[2]

project, release = "torchtr", torchtr.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxcontrib.mermaid"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**", "examples/*", "runs/README.md"]
exclude_patterns = ["docs/site/conf.py"]
source_suffix = {".md": "markdown", ".py": "markdown", ".rst": "restructuredtext"}

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["mermaid"]
myst_heading_anchors = 3

autodoc_member_order, autodoc_typehints = "bysource", "none"
# As plain lists, since one entry may be about several names.
napoleon_custom_sections = [(name, "params_style") for name in ("Args", "Keyword Args", "Attributes")]
default_role = "literal"  # Docstrings quote names as Markdown does.

html_theme, html_title, html_show_copyright, html_show_sourcelink = "furo", project, False, False


def list_contents(pages):
    """Give a table of contents that only the navigation shows."""
    return "\n```{toctree}\n:hidden:\n\n" + "\n".join(dict.fromkeys(pages)) + "\n```\n"


def show_example(name):
    """Give the page of an example: its picture, if it has one, and its code."""
    picture = f"![](../docs/images/{name}.png)\n\n" if (ROOT / "docs/images" / f"{name}.png").exists() else ""
    return f"# {name}.py\n\n{picture}```{{literalinclude}} {name}.py\n```\n"


def complete_page(app, page, source):
    """Add what the site needs and the files do not. The README's table of pages is the navigation."""
    if page == "README":
        manual = source[0].partition("## Manual")[2]
        pages = re.findall(r"\]\(([\w/]+)\.md\)", manual)
        pages.insert(pages.index("docs/api") + 1, "docs/site/reference")
        source[0] += list_contents(["Overview <self>", *pages])
    elif page == "examples/README":
        source[0] += list_contents(re.findall(r"\]\((\w+)\.py\)", source[0]))
    elif page.startswith("examples/"):
        source[0] = show_example(Path(page).name)


def mark_code(app, what, name, member, options, lines):
    """Mark the indented examples of a docstring as code. Its sections end in a colon and are left alone."""
    for place in reversed(range(2, len(lines))):
        before = lines[place - 2]
        if lines[place].startswith("    ") and not lines[place - 1] and before and not before.startswith(" "):
            lines[place:place] = [".. code-block:: python", ""]


def add_index(app, error):
    """Give the first page the name that a browser looks for."""
    if error is None:
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app):
    app.connect("build-finished", add_index)
    app.connect("source-read", complete_page)
    app.connect("autodoc-process-docstring", mark_code, priority=0)
