"""Decides which columns of a file are the inputs, the targets and what is known of those."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from gpx.tables.files.table import Table, tidy_name

# What pandas calls a column of row numbers when it writes one, and when it has read one back.
_ROW_NUMBER_NAMES = ("", "Unnamed: 0")


class Layout(NamedTuple):
    """The role of a file's columns, by their positions from 0.

    Attributes:
        width: How many columns the file has, used or not.
        features: The input columns, in the model's order.
        targets: The target columns.
        y_std: The column of known noise stds, if there is one.
        sample_weight: The column of the rows' weights, if there is one.
        censored: The column that says on which side of each target the truth is, if there is one.
    """

    width: int
    features: tuple[int, ...]
    targets: tuple[int, ...]
    y_std: int | None = None
    sample_weight: int | None = None
    censored: int | None = None

    @property
    def used(self) -> tuple[int, ...]:
        """The columns to read: the inputs, the targets, and then those that describe targets."""
        others = (self.y_std, self.sample_weight, self.censored)
        return self.features + self.targets + tuple(each for each in others if each is not None)


def find(table: Table, column: str, wanted_by: str) -> int:
    """Returns the position of a column that is given by name, or by index as in Python.

    `wanted_by` tells the error message what asked for the column, such as "--target".
    """
    matches = _columns_named(table, column) if column else []
    if len(matches) > 1:
        raise ValueError(
            f"{table.source} has {len(matches)} columns named {column!r}. "
            "Rename one, or use its index."
        )
    if matches:
        return matches[0]
    width = len(table.names)
    is_integer = column.strip().removeprefix("-").isdecimal()
    if is_integer and -width <= int(column) < width:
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
    sample_weight: str | None = None,
    censored: str | None = None,
    exposure: str | None = None,
) -> Layout:
    """Returns the layout that the flags of these names ask for. Columns are given as for `find`.

    Args:
        table: The training file.
        target: One column, or several with commas between. By default it is the last column that
            has no other role.
        features: The inputs. By default they are all the columns that have no other role.
        ignore: Columns to leave out.
        y_std: The column of known noise stds.
        sample_weight: The column of weights.
        censored: The column of the sides on which targets are censored.
        exposure: The column of exposures. It joins the inputs, as each prediction needs it too.

    Raises:
        ValueError: If a column does not exist or has two roles, or the defaults are in doubt.
    """
    targets = [find(table, column, "--target") for column in _split_targets(table, target)]
    excluded = {find(table, column, "--ignore") for column in ignore}
    inputs = list(dict.fromkeys(find(table, column, "--features") for column in features))
    named = {
        "y_std": y_std,
        "sample_weight": sample_weight,
        "censored": censored,
        "exposure": exposure,
    }
    roles = _single_columns(table, named, inputs, targets)
    excluded.update(roles.values())

    width = len(table.names)
    free = [column for column in range(width) if column not in excluded and column not in inputs]
    if not targets:
        targets = [_default_target(table, free)]
    for column in targets:
        if column not in free or targets.count(column) > 1:
            raise ValueError(
                f"The target {table.label(column)} is also in --features or --ignore, or is named "
                "twice. Take it out."
            )

    if not inputs:
        may_number_rows = table.has_header and table.names[0] in _ROW_NUMBER_NAMES
        if may_number_rows and 0 in free and targets[0] != 0:
            raise ValueError(
                f"Column 0 of {table.source} has no name, which usually marks row numbers. Leave "
                "it out with --ignore=0, or keep it by listing the inputs in --features."
            )
        inputs = free
    inputs = [column for column in inputs if column not in targets and column not in excluded]
    if not inputs:
        raise ValueError(
            f"{table.source} has no input column beside the target. "
            f"Its columns are {_listing(table)}."
        )
    if exposure is not None:
        inputs.append(roles.pop("exposure"))
    return Layout(width, tuple(inputs), tuple(targets), **roles)


def names_of(table: Table, columns: Sequence[int]) -> tuple[str, ...] | None:
    """Returns the columns' names, if they can identify those columns in another file."""
    names = tuple(table.names[column] for column in columns)
    are_unique = all(name and table.names.count(name) == 1 for name in names)
    return names if table.has_header and are_unique else None


def match(
    table: Table, names: Sequence[str] | None, positions: Sequence[int], width: int
) -> list[int]:
    """Returns where a later file has the columns that training used.

    They are matched by name if both files have names. Otherwise the file must have either all the
    training file's columns or only those that were used, in their original order.

    Args:
        table: The later file. If it is sparse, any inputs that it never mentions are added to it.
        names: The used columns' names in the training file, if it had names.
        positions: Their positions in the training file.
        width: How many columns the training file had.
    """
    if names and table.is_sparse:
        absent = [name for name in names if name not in table.names]
        table.names.extend(name for name in absent if re.fullmatch(r"x\d+", name))
    if names and table.has_header:
        for name in names:
            if not _columns_named(table, name):
                raise ValueError(
                    f"{table.source} lacks the column {name!r} that training used. "
                    f"Its columns are {_listing(table)}. Add or rename that column."
                )
        return [find(table, name, "the model") for name in names]
    if len(table.names) == width:
        return list(positions)
    if len(table.names) == len(positions):
        in_file_order = sorted(positions)
        return [in_file_order.index(position) for position in positions]
    raise ValueError(
        f"{table.source} has {len(table.names)} columns and they cannot be matched by name. "
        f"Give it the {len(positions)} that are needed, or all {width} of the training file."
    )


def _single_columns(
    table: Table, named: dict[str, str | None], inputs: list[int], targets: list[int]
) -> dict[str, int]:
    """Returns the column that each of these flags names, having checked that it has one role."""
    found: dict[str, int] = {}
    for flag, name in named.items():
        if name is None:
            continue
        column = find(table, name, f"--{flag}")
        is_input = column in inputs and flag != "exposure"
        if is_input or column in targets:
            raise ValueError(
                f"--{flag} names {table.label(column)}, which is also the target or in --features. "
                "Name a column of its own."
            )
        for other_flag, other in found.items():
            if other == column:
                raise ValueError(
                    f"--{other_flag} and --{flag} both name {table.label(column)}. Leave one out."
                )
        found[flag] = column
    return found


def _columns_named(table: Table, name: str) -> list[int]:
    """Returns the columns with this name. Case is ignored if none has it exactly."""
    name = tidy_name(name)
    exact = [column for column, each in enumerate(table.names) if each == name]
    if exact:
        return exact
    return [column for column, each in enumerate(table.names) if each.casefold() == name.casefold()]


def _listing(table: Table) -> str:
    return ", ".join(f"{i} ({name})" if name else str(i) for i, name in enumerate(table.names))


def _split_targets(table: Table, target: str | None) -> list[str]:
    if target is None:
        return []
    if _columns_named(table, target):  # a name may itself have a comma
        return [target]
    return target.split(",")


def _default_target(table: Table, free: list[int]) -> int:
    """Returns the last of the columns with no role, passing over a stored index if it can."""
    if not free or table.target_width > 1:
        problem = "several target columns" if free else "no column left for the target"
        raise ValueError(
            f"{table.source} has {problem}. "
            f"Choose with --target and --features among {_listing(table)}."
        )
    data_columns = [column for column in free if column not in table.index_columns]
    return max(data_columns or free)
