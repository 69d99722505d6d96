"""Print and save what a command found, after checking where it is to go."""

import io
import json
import os
from collections.abc import Callable, Sequence
from typing import Any

import pyarrow as pa

import sparkl1
from sparkl1._cli.flags import SAVED, given_paths
from sparkl1._cli.guards import check_file_output
from sparkl1._cli.output import TableOutput
from sparkl1._data.files.listing.paths import local_path
from sparkl1._data.tables.sessions import is_connect
from sparkl1._errors import InputError, warn
from sparkl1._results.inference import checked_level
from sparkl1._results.model import is_path
from sparkl1._results.report.plot import new_figure
from sparkl1._results.storage.document import attributes
from sparkl1._results.storage.replacing import write_bytes

UNCERTIFIED = 3
Options = dict[str, Any]
_STYLE = ("terms", "labels", "digits", "stars")
_TYPESET = {".tex": "to_latex", ".html": "to_html"}


def also_read(options: Options) -> list[str]:
    """Return the config and model paths, which no output may replace. Pop the `config` option."""
    models = [path for _, path in given_paths(options, SAVED)]
    return list(filter(None, [options.pop("config", None), *models]))


class Report:
    """A report prints and saves models. It pops its options and checks them before the fit."""

    def __init__(self, source: Any, options: Options) -> None:
        self.output, self.as_json = options.pop("output", None), options.pop("json", False)
        self.spark, self.read = options["spark"], also_read(options)
        self.source, self.form, self.claimed = source, options.get("format"), set[str]()
        if "level" in options and not {"table", "plot"} & set(options):
            raise InputError("--level is for the intervals of --table and --plot")
        self.style = {name: options.pop(name) for name in _STYLE if name in options}
        self.table, self.level = options.pop("table", None), options.pop("level", 0.95)
        checked_level("--level", self.level)
        if self.output:
            self.claim(self.output, "--output")
        if self.table:
            self.typeset = _TYPESET.get(os.path.splitext(self.table)[1].lower())
            if not self.typeset:
                self.table_output = TableOutput.named(self.table, is_folder=False)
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
        is_taken = check_file_output(path, self.source, self.form, self.read, self.spark)
        if is_taken and flag == "--output" and not self._holds_a_model(path):
            raise InputError(f"{path} exists and is no model; remove it, or choose another path")

    def deliver(self, models: Sequence[sparkl1.Model]) -> int:
        if self.as_json:
            print(json.dumps({"models": [attributes(model) for model in models]}))
        else:
            is_table = len(models) > 1 or self.style
            print(sparkl1.compare(models, **self.style) if is_table else models[0].summary())
        unproven = any(model.method == "exact" and not model.certified for model in models)
        if output := self.output:
            if unproven and self._holds_a_model(output):
                output += ".uncertified"
                warn(f"kept the earlier model at {self.output}, and saved this one as {output}")
            sparkl1.save_many(models, output, spark=self.spark)
        self.show(models)
        return UNCERTIFIED if unproven else 0

    def show(self, models: Sequence[sparkl1.Model], sets: Any = None) -> None:
        """Write the table and the plot."""
        if self.table and self.typeset:
            text = getattr(sparkl1.compare(models, **self.style), self.typeset)()
            heading = '<meta charset="utf-8">\n' * (self.typeset == "to_html")
            write_bytes(self.table, (heading + text).encode(), self.spark)
        elif self.table:
            self.table_output.write_report(_coefficients(models, self.level), self.spark)
        self.draw(
            lambda own: sparkl1.plot(own, self.style.get("terms"), self.level), sets or models
        )

    def draw(self, plot: Callable[[Any], Any], result: Any) -> None:
        if self.image:
            plot(result).savefig(drawn := io.BytesIO(), format=self.image_kind, dpi=110)
            write_bytes(self.image, drawn.getvalue(), self.spark)

    def _holds_a_model(self, path: str) -> bool:
        try:
            return bool(sparkl1.load_many(path, spark=self.spark))
        except InputError:
            return False


def _coefficients(models: Sequence[sparkl1.Model], level: float) -> pa.Table:
    tables, has_alphas = [], is_path(models)
    for model in models:
        table = model.table(level)
        loss = {"quantile": model.quantile} if model.p is None else {"p": model.p}
        loss = {"alpha": model.alpha} | loss if has_alphas else loss
        for name, value in (loss | {"label": model.label}).items():
            table = table.add_column(0, name, pa.repeat(value, len(table)))
        tables.append(table)
    return pa.concat_tables(tables, promote_options="default")
