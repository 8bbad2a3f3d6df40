"""For the API page: turn the docstrings' formulas into MathML, which browsers show unaided."""

import re

import griffe
from latex2mathml.converter import convert

BLOCK = re.compile(r"^\.\. math::(.+?)(?=\n\n(?! )|\Z)", re.MULTILINE | re.DOTALL)
INLINE = re.compile(r":math:`([^`]+)`")


class Formulas(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring:
            text = BLOCK.sub(lambda m: convert(m[1].strip(), display="block"), obj.docstring.value)
            obj.docstring.value = INLINE.sub(lambda m: convert(m[1]), text)
