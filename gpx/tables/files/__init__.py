"""Reads table files as people save them.

`reading.open_table` opens any format as a `table.Table`, through `text`, `self_describing` or
`binary`. `headers` finds the names and the data among rows of text. `columns` chooses the inputs
and targets, and `reading` then returns their values, which `conversion` makes from the cells.
`marks` tells a gap from a level that is called NA.

Only the commands read files, so the error messages here name the flag that would help.
"""
