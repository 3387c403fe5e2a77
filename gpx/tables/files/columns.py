"""Deciding which columns of a table are the inputs and the target."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from gpx.tables.files.layout import tidy_name
from gpx.tables.files.table import Table


class Layout(NamedTuple):
    """Where the training file had its inputs, for reading later files the same way."""

    width: int
    features: tuple[int, ...]
    target: int
    y_std: int | None = None
    more_targets: tuple[int, ...] = ()


def _named(table: Table, name: str) -> list[int]:
    name = tidy_name(name)
    exact = [i for i, each in enumerate(table.names) if each == name]
    return exact or [i for i, each in enumerate(table.names) if each.casefold() == name.casefold()]


def _listing(table: Table) -> str:
    return ", ".join(f"{i} ({name})" if name else str(i) for i, name in enumerate(table.names))


def find(table: Table, column: str, wanted_by: str) -> int:
    """The index of a column given by name, or by index from 0 (negative counts from the end)."""
    matches, width = _named(table, column) if column else [], len(table.names)
    if len(matches) > 1:
        raise ValueError(
            f"{table.source} has {len(matches)} columns named {column!r}. "
            "Rename one, or use its index."
        )
    if matches:
        return matches[0]
    if column.strip().removeprefix("-").isdecimal() and -width <= int(column) < width:
        return int(column) % width
    raise ValueError(
        f"{table.source} has no column {column!r}, which {wanted_by} names. "
        f"Its columns are {_listing(table)}."
    )


def choose(
    table: Table,
    target: str | None,
    features: Sequence[str],
    ignore: Sequence[str],
    y_std: str | None = None,
) -> Layout:
    """The target is by default the last column not otherwise named; the inputs are the rest."""
    more: list[int] = []
    if target is not None and "," in target and not _named(table, target):
        target, *others = target.split(",")
        more = [find(table, column, "--target") for column in others]
    ignored = {find(table, column, "--ignore") for column in ignore}
    inputs = list(dict.fromkeys(find(table, column, "--features") for column in features))
    noise = None if y_std is None else find(table, y_std, "--y_std")
    if noise is not None:
        if noise in inputs or (target is not None and noise == find(table, target, "--target")):
            raise ValueError(
                f"--y_std names {table.label(noise)}, which is also the target or in --features. "
                "Name the column of noise stds."
            )
        ignored.add(noise)
    free = [i for i in range(len(table.names)) if i not in ignored and i not in inputs]
    if target is None and (table.target_width > 1 or not free):
        raise ValueError(
            f"{table.source} has "
            f"{'several target columns' if free else 'no column left for the target'}. "
            f"Choose with --target and --features among {_listing(table)}."
        )
    unindexed = [i for i in free if i not in table.index] or free
    output = unindexed[-1] if target is None else find(table, target, "--target")
    for each in (output, *more):
        if each in (*inputs, *ignored) or (output, *more).count(each) > 1:
            raise ValueError(
                f"The target {table.label(each)} is also in --features or --ignore, or is named "
                "twice. Take it out."
            )
    if (
        not inputs
        and table.has_header
        and 0 in free
        and output
        and table.names[0] in ("", "Unnamed: 0")
    ):
        raise ValueError(
            f"Column 0 of {table.source} has no name, which usually marks row numbers. Leave it "
            "out with --ignore=0, or keep it by listing the inputs in --features."
        )
    inputs = [i for i in inputs or free if i not in (output, *more) and i not in ignored]
    if not inputs:
        raise ValueError(
            f"{table.source} has no input column beside the target. "
            f"Its columns are {_listing(table)}."
        )
    return Layout(len(table.names), tuple(inputs), output, noise, tuple(more))


def names_of(table: Table, columns: Sequence[int]) -> tuple[str, ...] | None:
    """The columns' names, if they can identify them in another file."""
    names = tuple(table.names[i] for i in columns)
    return (
        names
        if table.has_header and all(name and table.names.count(name) == 1 for name in names)
        else None
    )


def match(
    table: Table, names: Sequence[str] | None, positions: Sequence[int], width: int
) -> list[int]:
    """The columns that stood at `positions` among the `width` columns of the training file."""
    if names and table.is_sparse:
        table.names += [n for n in names if n not in table.names and re.fullmatch(r"x\d+", n)]
    if names and table.has_header:
        if missing := [name for name in names if not _named(table, name)]:
            raise ValueError(
                f"{table.source} lacks the column {missing[0]!r} that training used. "
                f"Its columns are {_listing(table)}. Add or rename that column."
            )
        return [find(table, name, "the model") for name in names]
    if len(table.names) == width:
        return list(positions)
    if len(table.names) == len(positions):
        return [sorted(positions).index(position) for position in positions]
    raise ValueError(
        f"{table.source} has {len(table.names)} columns and they cannot be matched by name. "
        f"Give it the {len(positions)} that are needed, or all {width} of the training file."
    )
