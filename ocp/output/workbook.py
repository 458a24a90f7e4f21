"""Tables as the sheets of a workbook, in which text is never a formula."""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence
from datetime import date, datetime
from typing import Any

from ocp.output.text.escaping import plain

Value = str | float | date | None

_WIDTHS = (12, 40)  # of a column, in characters


def _format(column: Sequence[Value]) -> str | None:
    """With thousands marks, where fractions do not matter."""
    numbers = [abs(value) for value in column if isinstance(value, float)]
    return "#,##0" if max(numbers, default=0) >= 1000 else None


def workbook(sheets: Mapping[str, Sequence[Sequence[Value]]]) -> bytes:
    """The first row of each sheet is its header."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Alignment, Font
    from openpyxl.utils import get_column_letter

    book = Workbook(write_only=True)
    for title, (header, *rows) in sheets.items():
        sheet = book.create_sheet(title)
        sheet.freeze_panes = "A2"
        sheet.print_title_rows = "1:1"
        sheet.auto_filter.ref = f"A1:{get_column_letter(len(header))}{len(rows) + 1}"
        columns = [*zip(header, *rows, strict=True)]
        for j, column in enumerate(columns, 1):
            texts = (
                len(v) + 3 if isinstance(v, str) else 19 * isinstance(v, datetime) for v in column
            )
            width = min(max(_WIDTHS[0], *texts), _WIDTHS[1])
            sheet.column_dimensions[get_column_letter(j)].width = width
        formats = [*map(_format, columns)]

        def cell(value: Value, form: str | None, sheet: Any = sheet) -> Any:
            if isinstance(value, str):
                text = WriteOnlyCell(sheet, plain(value))
                text.data_type = "s"
                return text
            if not (form and isinstance(value, float)):
                return value
            number = WriteOnlyCell(sheet, value)
            number.number_format = form
            return number

        titles = [cell(str(name), None) for name in header]
        for one in titles:
            one.font = Font(bold=True)
            one.alignment = Alignment(wrap_text=True, vertical="top")
        sheet.append(titles)
        for row in rows:
            sheet.append([*map(cell, row, formats)])
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()
