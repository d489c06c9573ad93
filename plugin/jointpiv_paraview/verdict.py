"""The verdict on a result, as a line for the Properties panel and as an output that the view draws as text."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from jointpiv_paraview.properties import Port

VERDICT = Port(
    "Verdict",
    "vtkTable",
    "Text for the view: why the result is unreliable or missing, and any warnings. It is blank if there are none.",
    is_text=True,
)
RELIABLE = "verdict: reliable"
ABORTED = "verdict: aborted"
_LEAD_IN = "The result is unreliable: "


class Verdict(NamedTuple):
    """The panel's first `line`, the `paragraphs` for the view, and the `details` that end the panel's text."""

    line: str
    paragraphs: Sequence[str]
    details: Sequence[str]

    @classmethod
    def of_result(cls, reliable: bool, warnings: Sequence[str]) -> Verdict:
        count = len(warnings)
        if not reliable:
            cause, *remarks = warnings or ["the images do not support it."]
            doubt = f"UNRELIABLE: {cause.replace(_LEAD_IN, '')}"
            return cls("verdict: UNRELIABLE", [doubt], [doubt, *(f"Warning: {remark}" for remark in remarks)])
        line = RELIABLE + f", with {count} warning{'s' * (count > 1)}" * bool(count)
        gists = [re.split(r"(?<=\.) (?=[A-Z])|, (?=and|so) ?", warning)[0].rstrip(".") + "." for warning in warnings]
        return cls(line, gists, [f"Warning: {warning}" for warning in warnings])

    @classmethod
    def of_failure(cls, cause: str) -> Verdict:
        text = [f"NO RESULT: {cause or 'the input is empty. Output Messages says why.'}"]
        return cls("verdict: no result", text, text)

    @classmethod
    def of_abort(cls) -> Verdict:
        return cls(
            ABORTED, ["ABORTED: press Run Again in the Properties panel to go on."], ["Press Run Again to go on."]
        )
