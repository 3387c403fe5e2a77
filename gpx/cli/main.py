"""Choosing a command, and parsing the flags that are its own."""

import functools
import sys
import textwrap
from collections.abc import Sequence
from types import ModuleType

from absl import flags

from gpx.cli import bench, fit, predict, process, report, sweep
from gpx.version import __version__

COMMANDS = {"sweep": sweep, "report": report, "fit": fit, "predict": predict, "bench": bench}
_HELP = {"-h", "--help", "-help", "--helpfull", "--helpshort"}


def _overview() -> str:
    lines = [
        f"  {name:<8} {(command.__doc__ or '').splitlines()[0]}"
        for name, command in COMMANDS.items()
    ]
    return "\n".join(
        [
            "usage: gpx COMMAND [flags]",
            "",
            *lines,
            "",
            "gpx COMMAND --help shows its flags and an example.",
        ]
    )


def _flag_help(flag: flags.Flag) -> str:
    default = (
        ""
        if flag.default in (None, [], False)
        else f" Default: {(flag.default_as_str or '').strip(chr(39))}."
    )
    text = textwrap.fill(
        f"{flag.help}{default}", 96, initial_indent=" " * 6, subsequent_indent=" " * 6
    )
    return f"  --{flag.name}\n{text}"


def _run(name: str, command: ModuleType, arguments: list[str]) -> int | None:
    values = flags.FlagValues()
    command.define_flags(values)
    if _HELP & set(arguments):
        print(
            f"gpx {name}: {command.__doc__}\nFlags:",
            *(_flag_help(values[flag]) for flag in values),
            sep="\n",
        )
        return 0
    try:
        positional = values([name, *arguments])[1:]
    except flags.Error as error:
        raise ValueError(f"{str(error).rstrip('.')}. See gpx {name} --help.") from None
    if positional and not getattr(command, "TAKES_PATHS", False):
        raise ValueError(f"Unexpected argument {positional[0]!r}. Flags are written --name=value.")
    return command.run(values, *positional)


def main(argv: Sequence[str] | None = None) -> int:
    name, *arguments = (sys.argv[1:] if argv is None else argv) or ["--help"]
    if name in COMMANDS:
        return process.guarded(
            f"gpx {name}", functools.partial(_run, name, COMMANDS[name], arguments)
        )
    if name in (*_HELP, "help", "--version"):
        print(__version__ if name == "--version" else _overview())
        return 0
    process.say(f"gpx: Unknown command {name!r}. Use one of {', '.join(COMMANDS)}.")
    return 2
