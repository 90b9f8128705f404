"""Folders of Parquet that keep their superseded files: Delta Lake, whose log is followed, and Iceberg and Hudi."""

import json
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from shelfwise.data.raw import Log

_MEND = "Export the table as plain Parquet."


def lake_of(folder: Path) -> Path | None:
    """The root of the table that this folder is, or is a partition of."""
    for root in (folder.absolute(), *folder.absolute().parents):
        if (root / "_delta_log").is_dir() or (root / ".hoodie").is_dir() or any(root.glob("metadata/*.metadata.json")):
            return root
        if "=" not in root.name and root.name != "data":
            break
    return None


def current_files(folder: Path, log: Log) -> list[Path]:
    files = [x for x in sorted(folder.rglob("*")) if x.is_file()]
    if (root := lake_of(folder)) is None:
        return files
    if not (root / "_delta_log").is_dir():
        log.fail(f"this is an Iceberg or Hudi table, which keeps old copies of its rows. {_MEND}")
    added: dict[Path, Any] = {}
    for action in _actions(root / "_delta_log", log):
        if action.get("remove"):
            added.pop(root / unquote(action["remove"]["path"]), None)
        if action.get("add"):
            added[root / unquote(action["add"]["path"])] = action["add"]
        settings = dict((action.get("metaData") or {}).get("configuration") or {})
        if action.get("sidecar") or settings.get("delta.columnMapping.mode", "none") != "none":
            log.fail(f"this Delta table renames its columns, or keeps its log in sidecars. {_MEND}")
    for path, facts in added.items():
        if facts.get("deletionVector") or not path.is_file():
            log.fail(f"the Delta log lists {path.name}, which is missing or has rows marked as deleted. {_MEND}")
    log.form.append("a Delta table")
    return [x for x in files if x.absolute() in added]


def _actions(folder: Path, log: Log) -> list[dict[str, Any]]:
    """In order, from the last checkpoint on. Within a commit, removals come first."""
    from pyarrow import parquet

    checkpoints = sorted(folder.glob("*.checkpoint*.parquet"))
    last = int(checkpoints[-1].name[:20]) if checkpoints else -1
    commits = [x for x in sorted(folder.glob("*.json")) if x.stem.isdigit() and int(x.stem) > last]
    if [int(x.stem) - last - 1 for x in commits] != list(range(len(commits))) or not (commits or checkpoints):
        log.fail(f"the Delta log has a gap, so its current files are unknown. {_MEND}")
    actions = [row for x in checkpoints if int(x.name[:20]) == last for row in parquet.read_table(x).to_pylist()]
    for commit in commits:
        lines = [json.loads(line) for line in commit.read_text("utf-8").splitlines() if line.strip()]
        actions += sorted(lines, key=lambda action: "remove" not in action)
    return actions
