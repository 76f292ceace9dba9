"""The table reader. `read.py` takes a file through these steps.

1. `text`, or `workbook` for an .xlsx file, turns the file into numbered lines.
2. `layout` finds the delimiter, the header and the first row.
3. `columns` picks the columns by their `names`.
4. `rows` passes once over the file, and keeps those columns as text.
5. `times` and `convert` turn their `cells` into seconds and demands.
"""
