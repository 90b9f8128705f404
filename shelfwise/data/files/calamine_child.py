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
    content, errors, is_1904 = sys.stdin.buffer.read(), [], False
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names}
    if not content.startswith(b"PK"):  # calamine gives an error such as #REF! as a blank, and hides the date system
        import xlrd

        xls = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ignore_workbook_corruption=True)
        is_1904 = bool(xls.datemode)
        errors = [
            (sheet.name, row, column, xlrd.error_text_from_code[cell.value])
            for sheet in xls.sheets()
            for row, cells in enumerate(sheet.get_rows())
            for column, cell in enumerate(cells)
            if cell.ctype == xlrd.XL_CELL_ERROR
        ]
    pickle.dump((sheets, errors, "1904-01-01" if is_1904 else None), sys.stdout.buffer)
