"""How results look in a notebook."""

from collections.abc import Mapping
from html import escape


def facts_html(title: str, facts: Mapping[str, object]) -> str:
    cell = 'style="text-align:left"'
    rows = "".join(
        f"<tr><th {cell}>{escape(key)}</th><td {cell}>{escape(str(x))}</td></tr>" for key, x in facts.items()
    )
    return f"<b>{escape(title)}</b><table>{rows}</table>"
