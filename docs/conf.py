"""Sphinx's settings for the manual, which ``make docs`` builds."""

import os
import sys
from pathlib import Path

import zvframework

sys.path.insert(0, str(Path(__file__).with_name("_ext")))

project = "zvframework"
release = zvframework.__version__

extensions = [
    "myst_nb",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx-mathjax-offline",  # copies MathJax into the site, which then needs no network
    "sphinx_copybutton",
    "reference",
]
exclude_patterns = ["_build", "_templates"]

# The pages are plain Markdown, and `pages.read` turns their Python blocks into notebook cells.
nb_custom_formats = {".md": "pages.read"}
nb_execution_mode = "cache"
if only := os.environ.get("ONLY_RUN_PAGE"):
    pages = Path(__file__).parent.rglob("*.md")
    nb_execution_excludepatterns = [page.name for page in pages if page.name != only]
nb_execution_in_temp = True
nb_execution_timeout = 600
nb_execution_raise_on_error = True
nb_execution_show_tb = True
nb_merge_streams = True
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

templates_path = ["_templates"]
default_role = "literal"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give types and shapes
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]  # a list, like the parameters
napoleon_use_param = False
napoleon_use_rtype = False
# Where case does not matter in file names, `evidence` and `Evidence` would share a page.
autosummary_filename_map = {
    f"zvframework.{name}": f"zvframework.{name}-class"
    for name in zvframework.__all__
    if name != name.lower() and name.lower() in zvframework.__all__
}

html_theme = "furo"
html_title = f"zvframework {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False
