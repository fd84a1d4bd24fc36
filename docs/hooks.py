"""What the manual's site needs beyond MkDocs' own settings."""

import html
import re
from typing import Any

import griffe
from latex2mathml.converter import convert

_MATH = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_SEVERAL_NAMES = re.compile(r"^ {4}\w+(, \w+)+:", re.MULTILINE)


def on_page_content(page_html: str, **_: Any) -> str:
    """Formulas become MathML, which a browser typesets with no script or network."""

    def typeset(found: re.Match) -> str:
        display = "block" if found[1] == "div" else "inline"
        formula = convert(html.unescape(found[2]), display=display)
        return f'<{found[1]} class="formula">{formula}</{found[1]}>'

    return _MATH.sub(typeset, page_html)


class SharedEntries(griffe.Extension):
    """Lets one entry of a docstring serve several names, as in "attach, detach: ..."."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            joined = _SEVERAL_NAMES.sub(lambda x: x[0].replace(", ", ",\xa0"), obj.docstring.value)
            obj.docstring.value = joined
