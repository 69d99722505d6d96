"""Define the commands and their flags, which mirror the library's keyword arguments."""

import argparse
import csv
import re
from collections.abc import Sequence
from typing import Any

from sparkl1._coreset.scoring import SCORES
from sparkl1._coreset.sketches.registry import SKETCHES
from sparkl1._data.files.options import DATE_ORDERS, FORMATS
from sparkl1._results.predict.rules import UNDEFINED, UNSEEN


def split_names(text: str) -> list[str]:
    return next(csv.reader([text], skipinitialspace=True))


def given_paths(options: dict[str, Any], names: Sequence[str]) -> list[tuple[str, str]]:
    """Pair each of those options with its path, and add the later models of `compare`."""
    named = [(name, options[name]) for name in names if name in options]
    return named + [("model", path) for path in options.get("others", ())]


def _terms(text: str) -> list[str]:
    """Split at commas, but not at those of a call such as bs(x, df=4)."""
    terms: list[str] = []
    for each in split_names(text):
        is_open = terms and terms[-1].count("(") > terms[-1].count(")")
        terms.append(f"{terms.pop()}, {each}" if is_open else each)
    return terms


def _numbers(text: str) -> list[float]:
    try:
        return [float(each) for each in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of numbers") from None


def _bounds(text: str) -> dict[str, tuple[float | None, ...]]:
    try:
        pairs = dict(each.rsplit("=", 1) for each in split_names(text))
        texts = {name: ends.split(":") for name, ends in pairs.items()}
        return {name: tuple(float(x) if x else None for x in own) for name, own in texts.items()}
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like a=0:,b=-1:1") from None


_QUOTED = r'"(?:[^"]|"")*"'
_PAIR = re.compile(rf'\s*({_QUOTED}|[^",=][^,=]*)=({_QUOTED}|(?!")[^,]*)(?:,|\Z)')
_QUOTED_PAIR = re.compile(r'\s*"((?:[^"=]|"")+)=((?:[^"]|"")*)"(?:,|\Z)')


def _references(text: str) -> dict[str, str]:
    """Parse name=level pairs. A name ends at the first `=`. Quotes may enclose either or both."""
    levels, start = {}, 0
    while start < len(text):
        if found := _QUOTED_PAIR.match(text, start):
            name, level = (_unquoted(f'"{each}"') for each in found.groups())
        elif found := _PAIR.match(text, start):
            name, level = map(_unquoted, found.groups())
        else:
            raise argparse.ArgumentTypeError(f'{text!r} is not like origin=JFK,city="Rome, NY"')
        if name in levels:
            raise argparse.ArgumentTypeError(f"{name!r} is given twice")
        levels[name], start = level, found.end()
    return levels


def _unquoted(text: str) -> str:
    return text[1:-1].replace('""', '"') if text.startswith('"') else text


_SWITCH: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
FLAGS: dict[str, dict[str, Any]] = {
    "label": {"help": "the column to predict; `fit` takes several: y1,y2"},
    "formula": {"help": 'in place of --label and --features, such as "log(y) ~ x + C(g)"'},
    "by": {"type": split_names, "help": "the columns whose values make the groups or segments"},
    "alpha": {
        "type": lambda text: _numbers(text) if "," in text else _numbers(text)[0],
        "help": "the lasso's penalty, on scikit-learn's scale; `fit` takes a path: 0.1,0.01",
    },
    "features": {
        "type": split_names,
        "help": 'the predictors, such as a,b,"c,d" (default: all other columns but text)',
    },
    "columns": {
        "type": split_names,
        "help": "the columns to use, such as a,b,c (default: all but text)",
    },
    "quantile": {
        "type": _numbers,
        "help": "one or several, such as 0.1,0.5,0.9 (default: 0.5, or all in a saved file)",
    },
    "p": {"type": float, "help": "the norm, at least 1"},
    "weight": {"help": "a column of non-negative row weights"},
    "categorical": {
        "type": split_names,
        "help": "features to use as levels though they hold numbers",
    },
    "reference": {
        "type": _references,
        "help": "the level of a factor that has no coefficient, such as origin=JFK,carrier=UA "
        "(default: the first in sorted order)",
    },
    "intercept": {**_SWITCH, "help": "include a constant"},
    "ones": {"help": "the column that updates set to 1 in every row, for an intercept"},
    "bounds": {"type": _bounds, "help": "limits on coefficients, such as a=0:,b=-1:1"},
    "method": {"help": "exact (default) or coreset; for `lp` also sketch"},
    "standard-errors": {
        **_SWITCH,
        "help": "add standard errors, by a method whose intervals cover",
    },
    "bootstrap": {**_SWITCH, "help": "bootstrap the standard errors (--standard-errors=bootstrap)"},
    "nid": {**_SWITCH, "help": "use R's nid standard errors (--standard-errors=nid)"},
    "replicates": {"type": int, "help": "the number of bootstrap replicates (default: 200)"},
    "cluster": {
        "type": split_names,
        "help": "one or two columns whose rows share their noise; a fit then has standard errors",
    },
    "table": {
        "help": "write the coefficients to a .csv, .tsv or .parquet; except in `fit-by`, also "
        "to .xlsx, .tex or .html"
    },
    "level": {"type": float, "help": "the confidence level of intervals (default: 0.95)"},
    "terms": {"type": _terms, "help": "coefficients, factors or terms of the formula: a,b"},
    "labels": {
        "type": _references,
        "help": 'new names for lines of the table: x=Price,"g=b"=North',
    },
    "digits": {"type": int, "help": "decimals in the table (default: 4 significant digits)"},
    "stars": {**_SWITCH, "help": "mark p-values below 0.1, 0.05 and 0.01 in the table"},
    "values": {"type": _numbers, "help": "one for each term: its weight, or its value in a test"},
    "best": {"help": "save here each quantile's model of least loss, as along a lasso path"},
    "interval": {"type": float, "help": "add an interval for the fitted quantile, such as 0.95"},
    "evaluate": {**_SWITCH, "help": "spend a pass on an approximation's objective (default: yes)"},
    "missing": {"choices": ["drop", "error"], "help": "rows with null or NaN (default: drop)"},
    "sample-size": {"type": int, "help": "rows that a pass may bring to the driver"},
    "sketch": {
        "choices": SKETCHES,
        "help": "the sketch that conditions the columns (default: fct1)",
    },
    "scores": {"choices": SCORES, "help": "how rows are scored (default: exact)"},
    "seed": {"type": int, "help": "the random seed (default: 0)"},
    "max-passes": {"type": int, "help": "the most passes over the data (default: 20)"},
    "megabytes": {"type": float, "help": "the size of the sketch (default: 48)"},
    "unseen": {
        "choices": UNSEEN,
        "help": "what to do with a level that the fit did not see (default: error, but null in "
        "`evaluate` and `calibrate`)",
    },
    "undefined": {
        "choices": UNDEFINED,
        "help": "what to do with an undefined term, such as log(0) (default: error)",
    },
    "fallback": {"help": "simpler models, for the rows that the model or the groups cannot score"},
    "against": {"help": "a rival, such as the model in use: exit with 4 if it is clearly better"},
    "compare": {
        "choices": ["loss", "coverage", "both"],
        "help": "what to compare with --against (default: loss)",
    },
    "max-loss": {
        "type": _numbers,
        "help": "exit with 4 if the loss is above this; give one limit, or one for each model",
    },
    "max-coverage-error": {
        "type": float,
        "help": "exit with 4 if coverage is farther than this from the quantile, such as 0.02",
    },
    "max-unscored": {
        "type": float,
        "help": "exit with 4 if a larger share of the rows is not scored, such as 0.01",
    },
    "sort": {**_SWITCH, "help": "keep each row's quantiles from crossing (default: yes)"},
    "column": {"help": "the name of the new column"},
    "output": {"help": "where to write the result"},
    "overwrite": {**_SWITCH, "help": "replace an existing output"},
    "plot": {"help": "draw the result across quantiles to this image file"},
    "json": {**_SWITCH, "help": "print only JSON on stdout"},
    "format": {"choices": FORMATS, "help": "the input's format (default: by its name)"},
    "delimiter": {
        "type": lambda text: {"tab": "\t", r"\t": "\t", "space": " "}.get(text, text),
        "help": "a CSV's delimiter, such as ';' or tab",
    },
    "decimal": {"help": "a CSV's decimal mark, '.' or ','"},
    "encoding": {"help": "a text file's encoding"},
    "skip-rows": {"type": int, "help": "lines above a CSV's header"},
    "date-order": {"choices": DATE_ORDERS, "help": "how to read dates such as 01/02/2024"},
    "null-values": {
        "type": lambda text: split_names(text) or [""],
        "help": 'the only cells that are missing, such as "",-999 (default: empty, NA, null...)',
    },
    "sheet": {"help": "a workbook's sheet (default: the first that is visible)"},
    "column-names": {"type": split_names, "help": "names for a file with no header: a,b,y"},
    "engine": {
        "choices": ["auto", "spark", "local"],
        "help": "where to compute (default: auto, which is local for small local files)",
    },
    "master": {"help": "Spark's master, or sc://host for Spark Connect"},
    "properties-file": {"help": "Spark properties, as for spark-submit"},
    "config": {"help": "a TOML file of these options; flags override it"},
    "verbose": {**_SWITCH, "help": "show Spark's log and tracebacks"},
}
READING = "format delimiter decimal encoding skip-rows date-order null-values sheet column-names"
EVERYWHERE = "engine master properties-file config verbose"
USE_NO_DATA = ("sql", "compare", "contrast", "wald-test")
USE_A_MODEL = ("predict", "evaluate", "calibrate", *USE_NO_DATA)
SAVED = ("model", "against", "fallback")
PATHS = (*SAVED, "output", "best", "plot", "table")
_ROWS = "categorical intercept missing sample-size seed"
_SAMPLING = f"weight {_ROWS} sketch scores"
COMMANDS = {
    "fit": (
        "fit L1 or quantile regression",
        "label features formula quantile alpha method standard-errors bootstrap nid replicates "
        f"cluster evaluate bounds {_SAMPLING} reference max-passes "
        "output table level plot terms labels digits stars json",
    ),
    "fit-by": (
        "fit a model for each group",
        f"by label features formula quantile alpha bounds weight {_ROWS} reference max-passes "
        "standard-errors bootstrap nid output table overwrite",
    ),
    "predict": (
        "score a table with a saved model",
        "output overwrite sort unseen undefined fallback interval column",
    ),
    "evaluate": (
        "give a saved model's loss and coverage on a table, and fail if they are too poor",
        "by weight unseen sort fallback against compare cluster max-loss max-coverage-error "
        "max-unscored best output plot json",
    ),
    "calibrate": (
        "shift a saved model to cover its quantile of held-out rows",
        "weight unseen output json",
    ),
    "sql": ("print a saved model as Spark SQL", "sort unseen undefined column"),
    "compare": (
        "set saved models side by side",
        "quantile table level plot terms labels digits stars",
    ),
    "contrast": (
        "estimate a weighted sum of a saved model's coefficients, or its change between quantiles",
        "terms values quantile level json",
    ),
    "wald-test": (
        "test terms in one saved model, or their equality across quantiles",
        "terms values quantile json",
    ),
    "lp": (
        "fit regression under the p-norm",
        f"label features formula p method evaluate weight {_ROWS} reference max-passes "
        "output table json",
    ),
    "hyperplane": ("fit the L1 best-fit hyperplane", f"columns method {_SAMPLING} max-passes json"),
    "coreset": ("write a small weighted sample", f"columns {_SAMPLING} output overwrite column"),
    "leverage": (
        "add leverage scores to a table",
        f"columns p {_ROWS} sketch output overwrite column",
    ),
    "turnstile": (
        "fit L1 regression to updates (row, column, delta)",
        "columns label features ones megabytes seed output json",
    ),
}
EXAMPLES = {
    "fit": [
        "flights.csv --label arr_delay --features dep_delay,origin --quantile 0.1,0.5,0.9",
        "sales/ --formula 'log(units) ~ log(price) + store' --cluster store --output model.json",
    ],
    "fit-by": ["sales/ --by store --formula 'units ~ price' --output stores --table stores.csv"],
    "predict": ["model.json new.parquet --output scored.parquet --interval 0.95"],
    "evaluate": [
        "model.json week=9/ --by region --plot coverage.png",
        "new.json week=9/ --against current.json --max-coverage-error 0.02",
    ],
    "calibrate": ["model.json week=8/ --output calibrated.json"],
    "sql": ["model.json --unseen median"],
    "compare": ["short.json long.json --quantile 0.5 --table table.tex"],
    "contrast": [
        "models.json --terms education --quantile 0.1,0.9",
        "m.json --terms a,b --values 1,-1",
    ],
    "wald-test": [
        "models.json --terms region",
        "models.json --quantile 0.5 --terms a --values 0.1",
    ],
    "lp": ["data.csv --label y --p 1.5"],
    "hyperplane": ["points.csv --columns x,y,z --intercept"],
    "coreset": ["data.parquet --sample-size 5000 --output sample.csv"],
    "leverage": ["data.parquet --output scores.parquet"],
    "turnstile": ["updates.csv --columns one,x,y --ones one --label y"],
}
REQUIRED = {
    "fit-by": "by",
    "predict": "output",
    "calibrate": "output",
    "contrast": "terms",
    "lp": "p",
    "coreset": "output",
    "leverage": "output",
    "turnstile": "columns",
}
