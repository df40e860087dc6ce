"""A Markdown extension that typesets TeX as MathML while the site is built, so its pages need no script or network."""

import html
import re

from latex2mathml.converter import convert
from markdown.extensions import Extension
from markdown.postprocessors import Postprocessor

# What pymdownx.arithmatex leaves of $...$ and $$...$$.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
FUNCTION_NAME = re.compile(r"<mi>(ln|exp|cos|tanh)</mi>")
LEADING_MINUS = re.compile(r"(&#x00028;</mo>)<mo>(?=&#x02212;)")


def typeset(found):
    tag, tex = found.groups()
    mathml = convert(html.unescape(tex), display="block" if tag == "div" else "inline")
    if unknown := re.search(r">(\\\w+)<", mathml):
        raise ValueError(f"{unknown[1]} cannot be typeset, in: {tex}")
    # Browsers would set these two without the spacing that TeX gives them.
    mathml = FUNCTION_NAME.sub(r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', mathml)
    mathml = LEADING_MINUS.sub(r'\1<mo form="prefix">', mathml)
    return f'<{tag} class="formula">{mathml}</{tag}>'


class Typesetter(Postprocessor):
    def run(self, text):
        return FORMULA.sub(typeset, text)


class MathML(Extension):
    def extendMarkdown(self, md):
        md.postprocessors.register(Typesetter(md), "mathml", 0)


def makeExtension(**options):
    return MathML(**options)
