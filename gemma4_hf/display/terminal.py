"""Events in a terminal."""

from rich.console import Console
from rich.segment import Segment, Segments
from rich.style import Style

from ..parsing import events
from .text import UNFINISHED, result_text, visible


class TerminalView:
    """Only ever appends, so output can be piped, and an error in mid-turn leaves the terminal as it was."""

    def __init__(self) -> None:
        self._console = Console(force_jupyter=False)
        self._section = ""
        self._at_line_start = True

    def update(self, event: events.Event) -> None:
        match event:
            case events.ReasoningDelta(text):
                self._continue("thought", text, "dim", label="thinking: ")
            case events.ContentDelta(text):
                self._continue("answer", text, "none")
            case events.ToolCallStart(name=name):
                self._end_line()
                self._write(f"call: {name} ", "bold cyan")
            case events.ToolCallDelta(arguments=arguments):
                self._write(arguments, "cyan")
            case events.ToolCallEnd(call=call):
                self._note(f"repaired: {', '.join(call.repairs)}" if call.repairs else "", "yellow")
            case events.ToolCallError(call=invalid):
                self._note(f"invalid call: {invalid.reason}", "red")
            case events.ToolResult(result=result, error=None):
                self._note(f"result: {result_text(result)}", "green")
            case events.ToolResult(error=error):
                self._note(f"error: {error}", "red")
            case events.Finish(reply):
                self._note(UNFINISHED.get(reply.finish_reason or "", ""), "yellow")

    def begin_row(self, row: int) -> None:
        self._note(f"--- row {row} ---", "bold")

    def close(self) -> None:
        self._end_line()

    def _continue(self, section: str, text: str, style: str, label: str = "") -> None:
        if section != self._section:
            self._end_line()
            self._section = section
            text = label + text.lstrip("\n")
        self._write(text, style)

    def _note(self, text: str, style: str) -> None:
        self._end_line()
        self._write(text, style)
        self._end_line()

    def _end_line(self) -> None:
        self._section = ""
        if not self._at_line_start:
            self._write("\n", "none")

    def _write(self, text: str, style: str) -> None:
        if text:
            encoding = self._console.encoding
            text = visible(text).encode(encoding, "backslashreplace").decode(encoding)
            # A segment is printed as it is: no markup, wrapping or highlighting.
            self._console.print(Segments([Segment(text, Style.parse(style))]), end="", soft_wrap=True)
            self._at_line_start = text.endswith("\n")
