"""LaTeX as MathML, which a browser typesets by itself, with nothing to fetch."""

import html
import re
from xml.etree.ElementTree import Element

from latex2mathml.converter import convert_to_element

_LONGEST = 4000  # characters
# The converter passes on whatever `\href`, `\style` and their like are given, so only these are kept.
_ATTRIBUTES = {
    *("accent", "accentunder", "columnalign", "columnspacing", "depth", "display", "displaystyle", "fence", "form"),
    *("height", "largeop", "linethickness", "lspace", "mathvariant", "maxsize", "minsize", "movablelimits"),
    *("rowspacing", "rspace", "scriptlevel", "separator", "stretchy", "width"),
}
_TAGS = {
    *("math", "mfrac", "mi", "mn", "mo", "mover", "mpadded", "mphantom", "mroot", "mspace", "msqrt"),
    *("mstyle", "msub", "msubsup", "msup", "mtable", "mtd", "mtext", "mtr", "munder", "munderover"),
}
_STRIKE = "linear-gradient(to {} right,transparent calc(50% - 1px),currentColor,transparent calc(50% + 1px))"
# Drawn by CSS, since Chromium has no `menclose`.
_ENCLOSURES = {
    "box": "border:1px solid;padding:.15em .25em",
    "updiagonalstrike": f"background:{_STRIKE.format('bottom')}",
    "downdiagonalstrike": f"background:{_STRIKE.format('top')}",
    "updiagonalstrike downdiagonalstrike": f"background:{_STRIKE.format('bottom')},{_STRIKE.format('top')}",
}
_CHARACTER = re.compile("&#x[0-9A-Fa-f]{1,6};")


def to_mathml(latex: str, is_block: bool) -> str:
    """What can't be converted is shown as it was written."""
    try:
        if len(latex) <= _LONGEST:
            return _markup(
                convert_to_element(_with_known_environments(latex), display="block" if is_block else "inline")
            )
    except Exception:  # the converter has no one type of error
        pass
    return f"<code>{html.escape(latex)}</code>"


def _with_known_environments(latex: str) -> str:
    latex = re.sub(r"\\(?:begin|end)\{equation\*?\}", "", latex)
    return re.sub(r"\\(begin|end)\{(?:aligned|align|gathered|gather\*?)\}", r"\\\1{align*}", latex)


def _markup(element: Element) -> str:
    """Written here, since the converter's own output leaves the `<` of a `\\text` unescaped."""
    tag = element.tag if element.tag in _TAGS else "mrow"
    attributes = "".join(f' {name}="{html.escape(value)}"' for name, value in element.items() if name in _ATTRIBUTES)
    if element.tag == "menclose" and (style := _ENCLOSURES.get(element.get("notation", ""))):
        attributes = f' style="{style}"'
    text = html.escape(_CHARACTER.sub(lambda found: html.unescape(found[0]), element.text or ""))
    return f"<{tag}{attributes}>{text}{''.join(map(_markup, element))}</{tag}>"
