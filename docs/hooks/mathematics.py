"""Typesets the pages' formulas as MathML when the site is built, so that it needs no script."""

import html
import logging
import re
from importlib.metadata import distribution

from math_core import LatexError, LatexToMathML
from mkdocs.structure.files import File

log = logging.getLogger("mkdocs.hooks.mathematics")

MACROS = {
    "E": r"\mathbb{E}",
    "P": r"\mathbb{P}",
    "R": r"\mathbb{R}",
    "Z": r"\mathbb{Z}",
    "argmin": r"\operatorname*{arg\,min}",
    "argmax": r"\operatorname*{arg\,max}",
    "CVaR": r"\operatorname{CVaR}",
}
CONVERTER = LatexToMathML(macros=MACROS, fancy_error=False)
# What pymdownx.arithmatex leaves of $...$ and $$...$$.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\([(\[])(.*?)\\[)\]]</\1>', re.DOTALL)
CODE = re.compile(r"<(pre|code|script|style|svg)\b.*?</\1>", re.DOTALL)


def on_files(files, config):
    """Browsers lay out MathML well only with a mathematical font, and few systems have one."""
    font = distribution("ziamath").locate_file("ziamath/fonts/STIXTwoMath-Regular.ttf")
    files.append(File.generated(config, f"assets/{font.name}", abs_src_path=str(font)))


def on_page_content(content, page, **_):
    def typeset(match):
        tag, bracket, latex = match[1], match[2], html.unescape(match[3])
        try:
            mathml = CONVERTER.convert_with_local_state(latex, displaystyle=bracket == "[")
        except LatexError as error:
            log.warning("%s: cannot typeset %s: %s", page.file.src_uri, latex.strip(), error)
            return ""
        # A display is garbled as plain text, which is how search results show it.
        hidden = " data-search-exclude" if tag == "div" else ""
        return f'<{tag} class="formula"{hidden}>{mathml}</{tag}>'

    content = FORMULA.sub(typeset, content)
    if stray := re.search(r".{0,40}\$.{0,40}", CODE.sub("", content)):
        log.warning("%s: a $ that opens no formula: %s", page.file.src_uri, stray[0])
    return content
