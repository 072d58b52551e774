"""Sphinx's settings for docs/build.py."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import svycausal

project = "svycausal"
release = svycausal.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_param = False
html_theme = "furo"
html_title = f"svycausal {release}"
html_show_copyright = html_copy_source = False
html_math_renderer = "mathml"  # browsers typeset it themselves, so nothing is downloaded


def typeset(writer: HTML5Translator, node: nodes.Element) -> None:
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    mathml = convert(node.astext(), display=display)
    # Without a maths font, a browser draws no stretched bar, and a mean would lose its mark.
    mathml = re.sub(r"<mo[^>]*>&#x000AF;</mo>", "<mtext>&#x2013;</mtext>", mathml)
    writer.body.append(mathml.replace('display="block"', 'display="block" style="padding: .6em"'))
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (typeset, None), (typeset, None))
