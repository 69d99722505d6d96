"""Parse the command line, together with the options in a TOML file."""

import argparse
import tomllib
from collections.abc import Sequence
from typing import Any, NoReturn

from sparkl1 import __version__
from sparkl1._cli.flags import (
    COMMANDS,
    EVERYWHERE,
    EXAMPLES,
    FLAGS,
    PATHS,
    READING,
    REQUIRED,
    USE_A_MODEL,
    USE_NO_DATA,
    given_paths,
)
from sparkl1._errors import InputError

# A flag overrides these keys of the options file too.
_RIVALS = {"label": "--formula", "features": "--formula", "formula": "--label"}
_KINDS_OF_ERRORS = ("bootstrap", "nid")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")


def parse(arguments: Sequence[str]) -> dict[str, Any]:
    """Return only the options that were given, so that the library alone sets the defaults."""
    parser = _Parser(
        prog="sparkl1", description="L1 and quantile regression for tall data.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"sparkl1 {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for command, (purpose, flags) in COMMANDS.items():
        sub = commands.add_parser(
            command,
            help=purpose,
            description=purpose,
            epilog="examples:"
            + "".join(f"\n  sparkl1 {command} {each}" for each in EXAMPLES[command]),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        if command in USE_A_MODEL:
            sub.add_argument(
                "model", help="a saved model; `predict` and `evaluate` take groups too"
            )
        if command == "compare":
            sub.add_argument("others", nargs="*", help="more saved models")
        if command in USE_NO_DATA:
            sub.set_defaults(path=[])
        else:
            path = "a file, folder, glob or catalog table, or several paths; - reads a pipe"
            sub.add_argument("path", nargs="+", help=path)
            flags += f" {READING}"
        for flag in f"{flags} {EVERYWHERE}".split():
            required: dict[str, Any] = {"required": True} if flag == REQUIRED.get(command) else {}
            names = [f"--{flag}", *["--quantiles"] * (flag == "quantile")]
            sub.add_argument(*names, **FLAGS[flag] | required)
    given = [*arguments[:1], *_configured(arguments), *arguments[1:]]
    if given[:1] == ["fit"] and any(each.partition("=")[0] == "--by" for each in given):
        given[0] = "fit-by"  # so that a job which runs `fit` can be given groups in its options
    options = vars(parser.parse_args(_with_switches(given)))
    if fault := _settle_label(options):
        commands.choices[options["command"]].error(fault)
    kinds = [each for each in _KINDS_OF_ERRORS if options.pop(each, False)]
    if len(kinds) > 1:
        parser.error("choose one kind of standard errors")
    if kinds and options.get("standard_errors", True):
        options["standard_errors"] = kinds[0]
    paths = [("path", each) for each in options["path"]]
    for name, value in paths + given_paths(options, PATHS):
        if not value.strip():  # as from a shell variable that is not set
            parser.error(f"the {name} is empty")
    return options


def _settle_label(options: dict[str, Any]) -> str | None:
    """Move --formula into the `label` option. Return a usage error's message, if there is one."""
    flags = COMMANDS[options["command"]][1].split()
    if (formula := options.pop("formula", None)) is None:
        is_needed = "label" in flags and "label" not in options
        return "give --label" + " or --formula" * ("formula" in flags) if is_needed else None
    if "label" in options or "~" not in formula:
        return "--formula takes the place of --label, and has a ~ after its label"
    options["label"] = _quoted(formula) if options["command"] == "fit" else formula
    return None


def _with_switches(arguments: Sequence[str]) -> list[str]:
    """Rewrite `--standard-errors bootstrap`, or `nid`, as switches that choose only that kind.

    The flag cannot take a value, or it would swallow a path that follows it.
    """
    plain: list[str] = []
    for each in arguments:
        kind = each.removeprefix("--standard-errors=")
        if kind in _KINDS_OF_ERRORS and (kind != each or plain[-1:] == ["--standard-errors"]):
            switches = (f"--{'no-' * (own != kind)}{own}" for own in _KINDS_OF_ERRORS)
            plain += ["--standard-errors", *switches]
        else:
            plain.append(each)
    return plain


def _configured(arguments: Sequence[str]) -> list[str]:
    """Return the options in the --config file as command-line flags."""
    finder = _Parser(prog="sparkl1", add_help=False, allow_abbrev=False)
    finder.add_argument("--config")
    if (path := finder.parse_known_args(arguments)[0].config) is None:
        return []
    try:
        with open(path, encoding="utf-8-sig") as file:
            table = tomllib.loads(file.read())
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read as TOML: {error}") from None
    flags, named = [], {each.partition("=")[0] for each in arguments}
    for key, value in table.items():
        if _RIVALS.get(key) in named:
            continue
        if (flag := key.replace("_", "-")) not in (*FLAGS, "quantiles"):
            raise InputError(f"{path} sets {key!r}, which is not an option")
        if isinstance(value, bool):
            flags.append(f"--{'' if value else 'no-'}{flag}")
        elif flag in ("reference", "labels") and isinstance(value, dict):
            pairs = (f"{_quoted(name)}={_quoted(_level(x, path))}" for name, x in value.items())
            flags.append(f"--{flag}={','.join(pairs)}")
        else:
            flags.append(
                f"--{flag}={','.join(map(_quoted, value)) if isinstance(value, list) else value}"
            )
    return flags


def _level(value: Any, path: str) -> str:
    """Spell a TOML value as a factor's level is spelt: true, 3, 2.5, 2024-01-31."""
    if isinstance(value, (dict, list)):
        raise InputError(f"{path} must give one value for each name, not {value}")
    return value if isinstance(value, str) else str(value).lower().removesuffix(".0")


def _quoted(value: Any) -> str:
    return '"' + value.replace('"', '""') + '"' if isinstance(value, str) else str(value)
