"""What all results share: the record of their run, and the text and the HTML that stand for them."""

import html
from dataclasses import asdict
from typing import Any

from ..adaptivity.steps import Status, Step


class Summary:
    """The base of the results. Showing one does not communicate, so one rank may do it alone."""

    history: tuple[Step, ...]
    converged: bool
    status: Status
    reason: str

    def _facts(self) -> dict[str, str]:
        """Give the figures of the first line, by name."""
        raise NotImplementedError

    def _steps(self) -> tuple[Step, ...]:
        return self.history

    def _findings(self) -> list[str]:
        """Give the lines of text that follow the first."""
        return []

    def _findings_in_html(self) -> str:
        return ""

    def _status(self) -> str:
        return str(self.status) if self.converged else "not converged"

    def __repr__(self) -> str:
        facts = ", ".join(f"{name} {value}" for name, value in self._facts().items())
        findings = "".join(f"\n  {line}" for line in self._findings())
        return f"<{type(self).__name__}, {self._status()}: {facts}{findings}>"

    def _repr_html_(self) -> str:
        facts = self._facts()
        steps = [
            [f"{s.stage}", f"{s.cells:,}", f"{s.dofs:,}", f"{s.estimate:.3e}", f"{s.error:.3e}", f"{s.seconds:.2f}"]
            for s in self._steps()
        ]
        return (
            f"<p><b>{type(self).__name__}, {self._status()}.</b> {html.escape(self.reason)}</p>"
            f"{html_table(list(facts), [list(facts.values())])}{self._findings_in_html()}"
            f"<details><summary>Steps: {len(steps)}</summary>"
            f"{html_table(['stage', 'cells', 'unknowns', 'estimate', 'error', 'seconds'], steps)}</details>"
        )

    def _record(self, *names: str) -> dict[str, Any]:
        """Give what is saved of every run, together with the named attributes."""
        record = {name: getattr(self, name) for name in ("converged", "status", "reason", *names)}
        return {**record, "history": [asdict(step) for step in self.history]}


def html_table(header: list[str], rows: list[list[str]]) -> str:
    """Lay out plain texts as a table in HTML."""

    def line(tag: str, texts: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts) + "</tr>"

    return "<table>" + line("th", header) + "".join(line("td", row) for row in rows) + "</table>"


def text_table(header: list[str], rows: list[list[str]]) -> list[str]:
    """Lay out texts as the lines of a table, with its columns aligned on the left."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return ["   ".join(map(str.ljust, row, widths)).rstrip() for row in (header, *rows)]
