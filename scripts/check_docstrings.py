"""Every public call says what each argument is and what comes back, has an example, and is in the reference.

Ruff's own rules cannot tell the public names from the rest, nor see a signature that is made at run time.
"""

import inspect
import re
import sys
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

from scripts.public_surface import Entry, public_entries

REFERENCE = Path(__file__).parents[1] / "docs/reference"


def _described(text: str) -> set[str]:
    section = re.search(r"^Args:\n((?: {4}.*\n?)+)", text, re.M)
    return set(re.findall(r"^ {4}\**(\w+): ", section[1], re.M)) if section else set()


def problems(entry: Entry) -> Iterator[str]:
    thing, text = (
        entry.thing,
        inspect.getdoc(entry.thing) if entry.is_member else inspect.cleandoc(entry.thing.__doc__ or ""),
    )
    if not text or text.startswith(f"{entry.name.rpartition('.')[2]}("):  # a dataclass writes its own
        yield "has no docstring"
        return
    is_error = inspect.isclass(thing) and issubclass(thing, BaseException)
    if isinstance(thing, property | cached_property) or not callable(thing) or is_error or entry.is_returned:
        return
    # A distribution takes any keywords, and hands them to its `parts`.
    signature = inspect.signature(getattr(thing, "parts", thing.__init__ if inspect.isclass(thing) else thing))
    taken, described = set(signature.parameters) - {"self", "lengths"}, _described(text)
    rest = {name for name, x in signature.parameters.items() if x.kind in (x.VAR_KEYWORD, x.VAR_POSITIONAL)}
    is_spelled_out = hasattr(thing, "parts") or "__signature__" in vars(thing)
    for name in sorted(taken - described - (rest if is_spelled_out else set())):
        yield f"does not describe {name!r} under Args"
    for name in sorted(() if rest and hasattr(thing, "parts") else described - taken):
        yield f"describes {name!r}, which it does not take"
    if not inspect.isclass(thing) and signature.return_annotation is not None and "\nReturns:\n" not in text:
        yield "has no section Returns"
    if ">>> " not in text:
        yield "has no example"


def all_problems() -> list[str]:
    listed = re.findall(r"^\.\. auto\w+:: .*?(\w+)$", "\n".join(map(Path.read_text, REFERENCE.glob("*.rst"))), re.M)
    entries = list(public_entries())
    absent = [x for x in entries if not x.is_member and x.name.rpartition(".")[2] not in listed]
    return [f"{x.name} {problem}" for x in entries for problem in problems(x)] + [
        f"{x.name} is on no page in docs/reference" for x in absent
    ]


if __name__ == "__main__":
    sys.exit("\n".join(all_problems()) or None)
