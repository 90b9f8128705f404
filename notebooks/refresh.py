"""Run the notebooks and keep their outputs. Name some by number, or none for all."""

import os
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

for path in sorted(Path(__file__).parent.glob("*.ipynb")):
    if sys.argv[1:] and path.name[0] not in sys.argv[1:]:
        continue
    if "freshretail" in path.name and "FRESHRETAIL" not in os.environ:
        print(f"{path.name}: left as it is, since FRESHRETAIL names no file")
        continue
    notebook, started = nbformat.read(path, as_version=4), time.perf_counter()
    NotebookClient(notebook, timeout=900, record_timing=False, coalesce_streams=True).execute()
    print(f"{path.name}: {time.perf_counter() - started:.0f} s", flush=True)
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        # Progress and warnings name this machine's files, so they are shown here and not kept.
        for output in cell.outputs:
            if output.get("name") == "stderr" and "Warning" in output.text:
                print(output.text, file=sys.stderr)
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    nbformat.write(notebook, path)
