"""Each function here runs a command: it takes the path and options, and returns the exit code."""

import dataclasses
import io
import json
import logging
import os
import sys
from collections.abc import Callable, Sequence
from typing import Any

import sparkl1
from sparkl1._api.basis import scored
from sparkl1._cli.coefficients import as_text, encoder_for, table_of
from sparkl1._cli.flags import SAVED, split_names
from sparkl1._cli.gate import OWN, RIVAL, Gate, as_lines
from sparkl1._cli.guards import check_file_output, check_table_output
from sparkl1._cli.output import TableOutput
from sparkl1._data.files.listing.stores import local_path
from sparkl1._data.files.options import ReadOptions
from sparkl1._data.tables.sessions import is_connect
from sparkl1._errors import InputError, warn
from sparkl1._evaluation.evaluate import Evaluation, lineup
from sparkl1._groups import saving
from sparkl1._results.inference import checked_level
from sparkl1._results.model import output_names, predictor
from sparkl1._results.predict.rules import Rules
from sparkl1._results.predict.sql_text import identifier
from sparkl1._results.report.plot import new_figure
from sparkl1._results.storage.document import attributes
from sparkl1._results.storage.files import write_bytes

UNCERTIFIED, WORSE = 3, 4
Options = dict[str, Any]


def fit(path: str, options: Options) -> int:
    report = _Report(path, options)
    labels, quantiles = split_names(options.pop("label")), options.pop("quantile", [0.5])
    if report.image and len(labels) > 1:
        raise InputError("--plot needs one label")
    models = sparkl1.fit_many(path, labels, quantiles=quantiles, **options)
    code = report.deliver(models)
    report.draw(sparkl1.plot, models)
    return code


def fit_by(path: str, options: Options) -> int:
    """Fit each group. The coefficient table can be huge, so it is written as predictions are."""
    spark, read = options["spark"], _also_read(options)
    saved, table = options.pop("output", None), options.pop("table", None)
    overwrite, form = options.pop("overwrite", False), options.get("format")
    if not (saved or table):
        raise InputError("give --output to save the groups, or --table for their coefficients")
    if saved == table:
        raise InputError(f"two outputs are both {saved}")
    if saved:
        check_table_output(saved, path, form, read, True, spark)
        saving.check_destination(saved, spark)
    if table:
        destination = TableOutput.named(table, spark)
        check_table_output(table, path, form, read, overwrite, spark)
    groups = sparkl1.fit_by(path, quantiles=options.pop("quantile", [0.5]), **options)
    count, failed, unproven = map(groups._troubles.get, ("groups", "errors", "unproven"))
    if saved and failed == count:
        warn(f"every group failed, so nothing was saved at {saved}")
    elif saved:
        groups.save(saved, spark=spark)
    if table:
        coefficients = groups.table()
        is_csv = destination.form == "csv"
        destination.write(as_text(coefficients) if is_csv else coefficients, spark)
    print(f"{count:,} groups: {failed:,} failed, {unproven:,} more are not certified")
    return UNCERTIFIED if failed or unproven else 0


def lp(path: str, options: Options) -> int:
    return _Report(path, options).deliver([sparkl1.fit_lp(path, **options)])


def turnstile(path: str, options: Options) -> int:
    report, shape = _Report(path, options), _split(options, "megabytes", "seed")
    columns, ones = options.pop("columns"), options.pop("ones", None)
    sketch = sparkl1.TurnstileSketch(columns, intercept=ones, **shape)
    question = _split(options, "label", "features")
    return report.deliver([sketch.update_from(path, **options).fit(**question)])


def hyperplane(path: str, options: Options) -> int:
    as_json, _ = options.pop("json", False), _also_read(options)
    plane = sparkl1.fit_hyperplane(path, **options)
    if as_json:
        print(json.dumps(dataclasses.asdict(plane)))
    else:
        print(*(f"{value:+.8g} * {name}" for name, value in plane.normal.items()), sep="\n")
        print(
            f"= {plane.offset:.8g}\n\ndistance {plane.distance:.12g}"
            + ", certified" * plane.certified
        )
    return 0 if plane.certified or options.get("method") == "coreset" else UNCERTIFIED


def predict(path: str, options: Options) -> int:
    write, spark = _table_writer(path, options), options.pop("spark")
    saved, column = _saved(options, spark), options.pop("column", "prediction")
    rules, sort = Rules(**_split(options, "unseen", "undefined")), options.pop("sort", False)
    models, interval = saved["model"], options.pop("interval", None)
    if isinstance(models, sparkl1.Groups):
        if interval is not None:
            raise InputError("--interval is not for groups")
        scoring = models._predictor(column, rules, sort, saved.get("fallback"))
    elif "fallback" in saved:
        raise InputError("--fallback is for groups")
    else:
        scoring = predictor(models, column, rules, sort, interval)
    return write(scoring.stream(path, spark, ReadOptions(**options)))


def evaluate(path: str, options: Options) -> int:
    output, spark = options.pop("output", None), options["spark"]
    report = _Report(path, options)
    if output:
        encode = encoder_for(output, "--output")
        report.claim(output, "the --output of evaluate")
    if "against" in options:
        options.setdefault("compare", "loss")
    elif "compare" in options:
        raise InputError("--compare needs --against")
    gate = Gate(**_split(options, *(field.name for field in dataclasses.fields(Gate))))
    saved = _saved(options, spark)
    named = {name: saved[name] for name in (OWN, RIVAL) if name in saved}
    models = lineup(named, options.get("unseen", "null"), saved.get("fallback"))
    gate.check(models.subjects)
    by, weight = options.get("by"), options.get("weight")
    table = Evaluation.of(models, path, by, weight, spark, ReadOptions.among(options)).table()
    faults = list(gate.faults(models.subjects, table))
    result = {"evaluation": table.to_pylist(), "faults": faults} if report.as_json else None
    print(json.dumps(result, default=str) if result else as_lines(table))
    if output:
        write_bytes(output, encode(table), spark)
    for fault in faults:
        print(f"sparkl1: failed: {fault}", file=sys.stderr)
    report.draw(sparkl1.plot_coverage, table)
    return WORSE if faults else 0


def calibrate(path: str, options: Options) -> int:
    report = _Report(path, options)
    models = sparkl1.load_many(options.pop("model"), spark=report.spark)
    return report.deliver(sparkl1.calibrate(models, path, **options))


def sql(_: str, options: Options) -> int:
    """Print what may follow SELECT: each model's expression, named as `predict` names it."""
    models = sparkl1.load_many(options["model"], spark=options["spark"])
    names = output_names(models, options.get("column", "prediction"))
    rules = _split(options, "unseen", "undefined")
    print(*(f"{m.to_sql(**rules)} AS {identifier(k)}" for m, k in zip(models, names)), sep=",\n")
    return 0


def coreset(path: str, options: Options) -> int:
    return _table_writer(path, options)(sparkl1.coreset(path, **options))


def leverage(path: str, options: Options) -> int:
    write, column = _table_writer(path, options), options.pop("column", "leverage")
    basis = sparkl1.well_conditioned_basis(path, **options)
    reading = _split(options, *(field.name for field in dataclasses.fields(ReadOptions)))
    return write(scored(basis, path, column, options["spark"], ReadOptions(**reading)))


def _split(options: Options, *names: str) -> Options:
    """Remove the named options from `options`, and return them."""
    return {name: options.pop(name) for name in names if name in options}


def _also_read(options: Options) -> list[str]:
    """Return the config and model paths, which no output may replace. Pop the `config` option."""
    return list(filter(None, [options.pop("config", None), *map(options.get, SAVED)]))


def _saved(options: Options, spark: Any) -> dict[str, Any]:
    """Pop the options that name saved models or groups, and load those."""

    def loaded(path: str) -> Any:
        try:
            return sparkl1.load_many(path, spark=spark)
        except InputError:
            if not saving.holds_groups(path, spark):
                raise
            return sparkl1.load_groups(path, spark=spark)

    return {name: loaded(path) for name, path in _split(options, *SAVED).items()}


def _table_writer(source: str, options: Options) -> Callable[[Any], int]:
    output, overwrite = options.pop("output"), options.pop("overwrite", False)
    spark = options["spark"]
    destination = TableOutput.named(output, spark)
    check_table_output(output, source, options.get("format"), _also_read(options), overwrite, spark)

    def write(table: Any) -> int:
        destination.write(table, spark)
        logging.getLogger("sparkl1").info("wrote %s", output)
        return 0

    return write


class _Report:
    """A report prints and saves models. It pops its options and checks them before the fit."""

    def __init__(self, source: str, options: Options) -> None:
        self.output, self.as_json = options.pop("output", None), options.pop("json", False)
        self.spark, self.read = options["spark"], _also_read(options)
        self.source, self.form, self.claimed = source, options.get("format"), set[str]()
        if "level" in options and "table" not in options:
            raise InputError("--level is for the intervals of --table")
        self.table, self.level = options.pop("table", None), options.pop("level", 0.95)
        checked_level("--level", self.level)
        if self.output:
            self.claim(self.output, "--output")
        if self.table:
            self.encode = encoder_for(self.table, "--table")
            self.claim(self.table, "--table")
        if image := options.pop("plot", None):
            self.image_kind = os.path.splitext(image)[1][1:].lower()
            if self.image_kind not in new_figure().canvas.get_supported_filetypes():
                raise InputError("--plot needs a name that ends like .png, .svg or .pdf")
            self.claim(image, "--plot")
        self.image = image

    def claim(self, path: str, flag: str) -> None:
        """Reserve an output path, and refuse it if it clashes with an input or another output."""
        local = local_path(path)
        if flag != "--output" and local is None and is_connect(self.spark):
            raise InputError(f"on Spark Connect, {flag} needs a path on this machine")
        if (place := os.path.realpath(local) if local else path) in self.claimed:
            raise InputError(f"two outputs are both {path}")
        self.claimed.add(place)
        check_file_output(path, self.source, self.form, self.read, self.spark)

    def deliver(self, models: Sequence[sparkl1.Model]) -> int:
        if self.as_json:
            print(json.dumps({"models": [attributes(model) for model in models]}))
        else:
            print(*(model.summary() for model in models), sep="\n\n")
        unproven = any(model.method == "exact" and not model.certified for model in models)
        if output := self.output:
            if unproven and self._holds_a_model(output):
                output += ".uncertified"
                warn(f"kept the earlier model at {self.output}, and saved this one as {output}")
            sparkl1.save_many(models, output, spark=self.spark)
        if self.table:
            write_bytes(self.table, self.encode(table_of(models, self.level)), self.spark)
        return UNCERTIFIED if unproven else 0

    def draw(self, plot: Callable[[Any], Any], result: Any) -> None:
        if self.image:
            plot(result).savefig(drawn := io.BytesIO(), format=self.image_kind, dpi=110)
            write_bytes(self.image, drawn.getvalue(), self.spark)

    def _holds_a_model(self, path: str) -> bool:
        try:
            return bool(sparkl1.load_many(path, spark=self.spark))
        except InputError:
            return False
