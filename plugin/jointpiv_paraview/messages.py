"""What a filter tells the user: in the Output Messages window, or on a script's error stream."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence

from vtkmodules.vtkCommonCore import vtkOutputWindow

_PANEL_WIDTH = 38  # letters

# A path that stands before the cause, after any camera's or pair's number: absolute, or one word with a slash.
_PLACE = re.compile(r"((?:\w+ \d+: )*)((?:[A-Za-z]:[\\/]|[\\/~]|\.\.?[\\/])(?:(?!: ).)*|\S*[\\/]\S*): (?=.)")


def cause_first(message: str) -> str:
    """The message with its leading paths moved to its end, as ParaView's window shows only the start of a line."""
    places = []
    while found := _PLACE.match(message):
        places.append(found[2])
        message = found[1] + message[found.end() :]
    return f"{message} (In {', in '.join(reversed(places))})" if places else message


def for_panel(sentence: str) -> str:
    """Broken into lines, as the Properties panel of ParaView 6 does not wrap them."""
    return textwrap.fill(sentence, _PANEL_WIDTH, subsequent_indent="  ")


class Messages:
    """One filter's messages, under its label. `complaint` is its last error, until it has a result again."""

    def __init__(self, label: str) -> None:
        self._label = label
        self._remarks: set[str] = set()
        self.complaint = ""

    def say(self, message: str) -> None:
        vtkOutputWindow.GetInstance().DisplayText(self._line(message))

    def warn(self, message: str) -> None:
        vtkOutputWindow.GetInstance().DisplayWarningText(self._line(message))

    def complain(self, message: str) -> None:
        """The pipeline asks often, and the user is told once."""
        if message != self.complaint:
            vtkOutputWindow.GetInstance().DisplayErrorText(self._line(message))
        self.complaint = message

    def judge(self, reliable: bool, warnings: Sequence[str]) -> None:
        """A remark that every time step would repeat is made once. That a result is unreliable is always said."""
        for n, text in enumerate(warnings):
            if text not in self._remarks or not (n or reliable):
                self.warn(text)
        self._remarks.update(warnings)

    def _line(self, message: str) -> str:
        return f"{self._label}: {cause_first(message)}\n"
