"""A script that turns an xls or ods workbook on its input into pickled rows on its output.

It runs as a process of its own, because a damaged workbook can make the library ask for more memory than there is,
which ends the process that it runs in.
"""

import io
import pickle
import sys
from contextlib import suppress

if __name__ == "__main__":
    from python_calamine import CalamineWorkbook

    with suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32))
    book = CalamineWorkbook.from_filelike(io.BytesIO(sys.stdin.buffer.read()))
    sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names}
    pickle.dump(sheets, sys.stdout.buffer)
