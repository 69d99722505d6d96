"""Run the command line, and handle its messages on stderr, its signals and its exit codes."""

import io
import logging
import os
import re
import shutil
import signal
import sys
import tempfile
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from sparkl1._cli import commands
from sparkl1._cli.arguments import parse
from sparkl1._cli.flags import PATHS, given_paths
from sparkl1._cli.session import spark_session, wants_spark
from sparkl1._data.design.formulas.arithmetic import UNDEFINED_SUFFIX
from sparkl1._data.files.listing.stores import is_pipe
from sparkl1._errors import InputError, Sparkl1Error, Sparkl1Warning
from sparkl1._groups.layout import UNSEEN_GROUP
from sparkl1._results.predict.rules import UNIDENTIFIED, UNSEEN_ADVICE, UNSEEN_SUFFIX

_OUR_ERRORS = (
    rf"InputError: (.*)|(column .*{re.escape(UNSEEN_SUFFIX)}"
    rf"|the term .*{re.escape(UNDEFINED_SUFFIX)}"
    rf"|(?:{UNSEEN_GROUP}|{UNIDENTIFIED}).*{re.escape(UNSEEN_ADVICE)})"
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Return 0 when done, 2 for bad input or usage, 3 for an uncertified fit, and else 1.

    `evaluate` returns 4 if the model is worse than a limit or than its rival.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name must not fail the run in an ASCII locale
        sys.stdout.reconfigure(errors="backslashreplace")
    verbose = False
    try:
        options = parse(sys.argv[1:] if arguments is None else arguments)
        verbose = options.pop("verbose", False)
        with _messages(verbose):
            return _run(options, verbose)
    except (Exception, KeyboardInterrupt) as error:
        if verbose:
            traceback.print_exc()
        message, code = _explain(error)
        print(f"sparkl1: error: {message}", file=sys.stderr)
        return code


def _run(options: dict[str, Any], verbose: bool) -> int:
    command, paths = (
        getattr(commands, options.pop("command").replace("-", "_")),
        options.pop("path"),
    )
    with ExitStack() as stack:
        stack.enter_context(_interruptible())
        if len(paths) == 1:
            paths = [stack.enter_context(_spooled(paths[0]))]
        others = [path for _, path in given_paths(options, PATHS)]
        on_spark = wants_spark(paths, others, options)
        options.pop("engine", None)
        master, properties = options.pop("master", None), options.pop("properties_file", None)
        if not on_spark:
            sys.meta_path.insert(0, finder := _NoPandas())
            stack.callback(sys.meta_path.remove, finder)
        session = spark_session(master, properties, verbose)
        options["spark"] = on_spark and stack.enter_context(session)
        stack.enter_context(_interruptible())  # again, since Spark sets a handler of its own
        return command(paths, options)


@contextmanager
def _spooled(path: str) -> Iterator[str]:
    """Yield a path to the input. A pipe is copied to a file, since it is read several times."""
    if path != "-" and not is_pipe(path):
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="sparkl1-") as folder:
        copy = os.path.join(folder, "stdin" if path == "-" else os.path.basename(path))
        origin = 0 if path == "-" else path
        with open(origin, "rb", closefd=bool(origin)) as pipe, open(copy, "wb") as file:
            shutil.copyfileobj(pipe, file)
        yield copy


class _NoPandas:
    """This hook hides pandas. Arrow imports it only to check types, doubling a small fit's time."""

    def find_spec(self, name: str, *_: Any, **__: Any) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


@contextmanager
def _interruptible() -> Iterator[None]:
    """Treat SIGTERM as Ctrl-C, so that jobs are cancelled and staged output is removed."""
    stops = signal.SIGINT, signal.SIGTERM
    before = {each: signal.signal(each, signal.default_int_handler) for each in stops}
    try:
        yield
    finally:
        for each, handler in before.items():
            signal.signal(each, handler)


@contextmanager
def _messages(verbose: bool) -> Iterator[None]:
    def show(message: Any, *_: Any, **__: Any) -> None:
        print(f"sparkl1: warning: {message}", file=sys.stderr)

    logger = logging.getLogger("sparkl1")
    handler, silence = logging.StreamHandler(), logging.NullHandler()
    handler.setFormatter(logging.Formatter("sparkl1: %(message)s"))
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    with warnings.catch_warnings():
        if not verbose:  # py4j and pyspark log whole stack traces
            logging.root.addHandler(silence)
            for name in ("DataFrameQueryContextLogger", "SQLQueryContextLogger"):
                logging.getLogger(name).disabled = True
            warnings.simplefilter("ignore")
        warnings.simplefilter("always", Sparkl1Warning)
        warnings.showwarning = show
        try:
            yield
        finally:
            logger.removeHandler(handler)
            logging.root.removeHandler(silence)


def _explain(error: BaseException) -> tuple[str, int]:
    text = str(error)
    if isinstance(error, KeyboardInterrupt):
        return "interrupted", 1
    if isinstance(error, Sparkl1Error):
        return " ".join(text.splitlines()), 2 if isinstance(error, InputError) else 1
    # Errors of ours that a lazy Spark job raised come wrapped in its own.
    if found := re.search(_OUR_ERRORS, text):
        return found[1] or found[2], 2
    if "No module named 'sparkl1'" in text:
        return "the executors lack sparkl1: install it there, or pass it with --py-files", 1
    untraced = (line for line in text.splitlines() if not line.startswith("\tat "))
    lines = [line.strip() for line in untraced if line.strip()]
    causes = [line for line in lines if re.search(r"(Error|Exception): \S", line)]
    cause = (causes or lines or [""])[-1 if causes else 0]
    return f"{type(error).__name__}: {cause[:400]} (--verbose shows more)", 1
