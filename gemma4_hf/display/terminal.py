"""Events in a terminal."""

from rich.console import Console
from rich.segment import Segment, Segments
from rich.style import Style

from ..parsing import events
from .terminal_markdown import MarkdownWriter
from .text import UNFINISHED, to_json, visible
from .values import has_line_breaks, laid_out, start_of_result


class TerminalView:
    """Piped output is plain: text as it was written, and a line of JSON for a value that has no line breaks."""

    def __init__(self) -> None:
        self._console = Console(force_jupyter=False)
        self._is_plain = not self._console.is_terminal or not self._console.encoding.startswith("utf")
        self._section = ""
        self._markdown: MarkdownWriter | None = None
        self._at_line_start = True

    def update(self, event: events.Event) -> None:
        match event:
            case events.ReasoningDelta(text):
                self._continue("thought", text, "dim", label="thinking: ")
            case events.ContentDelta(text):
                self._continue("answer", text, "none")
            case events.ToolCallStart(name=name):
                self._end_line()
                self._write(f"call: {name}", "bold cyan")
            case events.ToolCallEnd(call=call):
                self._value(call.arguments, "cyan", separators=(",", ":"))
                self._note(f"repaired: {', '.join(call.repairs)}" if call.repairs else "", "yellow")
            case events.ToolCallError(call=invalid):
                self._note(f"invalid call: {invalid.reason}", "red")
            case events.ToolResult(result=result, error=None):
                self._end_line()
                self._write("result:", "bold green")
                self._value(start_of_result(result)[0], "green")
            case events.ToolResult(error=error):
                self._note(f"error: {error}", "red")
            case events.Finish(reply):
                self._note(UNFINISHED.get(reply.finish_reason or "", ""), "yellow")

    def begin_row(self, row: int) -> None:
        self._note(f"--- row {row} ---", "bold")

    def close(self) -> None:
        self._end_line()

    def _value(self, value: object, style: str, separators: tuple[str, str] | None = None) -> None:
        text = laid_out(value)
        if self._is_plain and not has_line_breaks(value):
            self._write(f" {to_json(value, separators)}", style)
        elif "\n" in text or (isinstance(value, dict) and value):
            self._write("".join(f"\n  {line}" for line in text.split("\n")), style)
        else:
            self._write(f" {text}", style)
        self._end_line()

    def _continue(self, section: str, text: str, style: str, label: str = "") -> None:
        if section != self._section:
            self._end_line()
            self._section, text = section, text.lstrip("\n")
            self._markdown = None if self._is_plain else MarkdownWriter(self._console, style)
            opens_block = label and self._markdown and (text[:1] in "#*-`|>" or text[:1].isdigit())
            text = f"{label}\n{text}" if opens_block else label + text
        if self._markdown:
            self._markdown.write(visible(text))
        else:
            self._write(text, style)

    def _note(self, text: str, style: str) -> None:
        self._end_line()
        self._write(text, style)
        self._end_line()

    def _end_line(self) -> None:
        if self._markdown:
            self._markdown.close()
        self._section, self._markdown = "", None
        if not self._at_line_start:
            self._write("\n", "none")

    def _write(self, text: str, style: str) -> None:
        if text:
            encoding = self._console.encoding
            text = visible(text) if encoding.startswith("utf") else visible(text).replace("│", "|")
            text = text.encode(encoding, "backslashreplace").decode(encoding)
            # A segment is printed as it is: no markup, wrapping or highlighting.
            self._console.print(Segments([Segment(text, Style.parse(style))]), end="", soft_wrap=True)
            self._at_line_start = text.endswith("\n")
