"""Turns a user's data frames, arrays and files into checked columns of numbers.

`files` reads table files. `frames` splits a table in memory into the columns of `series`.
`encoding` turns each input into numbers, with the help of `cells`, `numbers`, `dates` and `levels`,
and `targets` does so for a target. `arrays` checks what must be numeric already, and `suspects`
finds numbers that are probably not data.
"""
