"""Feed `read_sales` random and damaged files. Run it from the project's folder; it exits with 1 on any finding.

    python -m scripts.fuzz_readers [SECONDS] [FIRST_SEED]

A sound file must come back whole. So must one with a stray quotation mark, but for the marked cell, or be refused.
Other damage may change what a file says, so there any table will do. Nothing may be slow, or raise anything but an
InputError.
"""

import sys
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

import shelfwise as sw
from tests.data.dialects import cells, random_table, written

CASES = [x.read_bytes() for x in sorted(Path("tests/cases").iterdir()) if x.stat().st_size < 20_000]
PIECES = [b'"', b",", b";", b"\n", b"\r", b"-", b".", b"9999999999999999999", b"e308", b"\xff", b"\0", b" ", b":", b"Z"]
SLOW = 10.0


def damaged(content: bytes, rng: np.random.Generator) -> bytes:
    for _ in range(rng.integers(1, 4)):
        at, other = rng.integers(len(content) + 1, size=2)
        piece = [PIECES[rng.integers(len(PIECES))], rng.bytes(1), content[other : other + 30], b""][rng.integers(4)]
        content = content[:at] + piece + content[at + rng.choice([0, 1, len(piece), 20]) :]
    return content


def outcome(seed: int, path: Path) -> str:
    rng = np.random.default_rng(seed)
    rows, harm = random_table(rng), rng.choice(["none", "quote", "bytes", "export"])
    content = CASES[rng.integers(len(CASES))] if harm == "export" else written(rows, rng)
    if harm == "quote":
        content = rows.assign(note="ok").to_csv(index=False).encode()
        at = rng.choice([at + 1 for at, byte in enumerate(content) if byte in b",\n"][4:])
        content = content[:at] + b'"' + content[at:]
    path.write_bytes(damaged(content, rng) if harm in ("bytes", "export") else content)
    try:
        found = sw.read_sales(path).to_frame()
    except sw.InputError:
        assert harm != "none", "a sound file was refused"
        return "refused"
    assert harm != "none" or cells(found) == cells(rows), "misread"
    assert harm != "quote" or found["units"].sum() == rows["units"].sum(), "rows were lost"
    return "read"


if __name__ == "__main__":
    seconds, seed = (int(x) for x in sys.argv[1:] + ["3600", "0"][len(sys.argv) - 1 :])
    warnings.simplefilter("ignore", sw.DataWarning)
    end, counts = time.monotonic() + seconds, Counter[str]()
    with tempfile.TemporaryDirectory() as folder:
        while (started := time.monotonic()) < end:
            try:
                counts[outcome(seed, Path(folder, "sales"))] += 1
                assert time.monotonic() - started < SLOW, "slow"
            except Exception as error:
                counts["findings"] += 1
                print(f"seed {seed}: {error!r:.200}", flush=True)
            seed += 1
    print(dict(counts))
    sys.exit(counts["findings"] > 0)
