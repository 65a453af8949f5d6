"""The result of testing one property."""

import textwrap
from typing import Literal

import attrs


@attrs.frozen
class Outcome:
    """The result of testing one property. `str(outcome)` is the human-readable report."""

    name: str
    """The property's name."""
    statement: str
    """What the property requires."""
    status: Literal["passed", "failed", "skipped", "xfailed", "xpassed"]
    """One of "passed", "failed" and "skipped"; for a property in `expected_failures`, "xfailed" or "xpassed"."""
    reason: str = ""
    """Why the property failed, why it does not apply, or why it was expected to fail."""
    example: str = ""
    """The smallest failing example that was found."""
    rerun: str = ""
    """A shell command, or else a Python call, that reruns only that example."""

    def __str__(self) -> str:
        if self.status != "failed":
            return f"{self.status:<8}{self.name}" + (f": {self.reason}" if self.reason else "")
        sections = {"Property": self.statement, "Reason": self.reason, "Example": self.example, "Rerun": self.rerun}
        lines = [
            f"  {title + ':':<10}{textwrap.indent(text, ' ' * 12).lstrip()}" for title, text in sections.items() if text
        ]
        return "\n".join([f"FAILED  {self.name}", *lines])
