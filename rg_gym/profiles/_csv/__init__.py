"""The table reader. `read.py` takes a file through these steps.

1. `text` or `workbook` turns the file into numbered lines.
2. `layout` finds the table in the first of them, with the help of `delimiter` and `header`.
3. `choice` picks the columns by their `names`.
4. `rows` passes once over the file, and keeps those columns as text.
5. `times` and `demands` turn them into numbers, which `units` converts.

A guess can be stopped by `notes` (the text around the table), `spills` and `bare_times`.
"""
