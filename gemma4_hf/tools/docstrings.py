"""A function's descriptions, from a docstring in any style."""

import inspect
import re
from typing import Any

import griffe

_STYLES = (griffe.Parser.google, griffe.Parser.numpy, griffe.Parser.sphinx)
_HEADER = re.compile(r"\s*(Args|Arguments|Parameters|Params|Returns|Raises|Yields|Keyword Args):\s*")
_ITEM = re.compile(r"\s*\*{0,2}\w+\s*(\(.*\))?:(\s|$)")


def read_docstring(text: str | None, names: list[str]) -> tuple[str, dict[str, str]]:
    """What the function does, and what each of these parameters means."""
    text = _tidy(inspect.cleandoc(text or ""), names)
    readings = [griffe.Docstring(f"\n{text}").parse(style, warnings=False) for style in _STYLES]
    best = max(readings, key=lambda sections: (len(_parameters(sections)), -len(_prose(sections))))
    return _prose(best), _parameters(best)


def _parameters(sections: list[Any]) -> dict[str, str]:
    lists = (section.value for section in sections if section.kind.value in ("parameters", "other parameters"))
    return {entry.name: " ".join(entry.description.split()) for entries in lists for entry in entries}


def _prose(sections: list[Any]) -> str:
    paragraphs = []
    for section in sections:
        if section.kind.value == "text":
            paragraphs.append(section.value)
        elif section.kind.value == "admonition":
            paragraphs.append(f"{section.title}: {section.value.contents}")
    return "\n\n".join(paragraphs).strip()


def _tidy(text: str, names: list[str]) -> str:
    """griffe wants a blank line above a Google-style header, and even indents below it. People often have neither."""
    lines: list[str] = []
    in_section, item_depth = False, None
    for line in text.splitlines():
        depth = len(line) - len(line.lstrip())
        if header := _HEADER.fullmatch(line):
            in_section, item_depth = True, None
            lines += ["", f"{header[1]}:"]
        elif in_section and line.strip():
            item_depth = depth if item_depth is None else item_depth
            is_item = _ITEM.match(line) and (depth <= item_depth or line.split(":")[0].strip() in names)
            in_section = bool(is_item or depth >= item_depth)
            is_first = _HEADER.fullmatch(lines[-1])
            lines += [" " * (4 if is_item or is_first else 8) + line.strip()] if in_section else ["", line]
        elif not in_section:
            lines.append(line)
    return re.sub(r"\n{3,}", "\n\n", "\n".join(lines)).strip("\n")
