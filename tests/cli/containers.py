"""Workbooks and archives, as bytes."""

import io
import zipfile

import openpyxl


def workbook(**sheets):
    book = openpyxl.Workbook(write_only=True)
    for name, cells in sheets.items():
        sheet = book.create_sheet(name)
        for row in cells:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def archive(**files):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as zipped:
        for name, text in files.items():
            zipped.writestr(f"{name}.csv", text)
    return file.getvalue()
