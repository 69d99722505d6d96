"""Each function here runs a command: it takes the paths and options, and returns the exit code."""

import dataclasses
import json
import logging
import sys
from collections.abc import Callable, Sequence
from typing import Any

import sparkl1
from sparkl1._api.basis import scored
from sparkl1._cli.flags import SAVED, split_names
from sparkl1._cli.gate import RIVAL, Gate, as_lines, least_loss
from sparkl1._cli.guards import check_table_output
from sparkl1._cli.output import TableOutput
from sparkl1._cli.report import UNCERTIFIED, Options, Report, also_read
from sparkl1._data.files.options import reading_options
from sparkl1._errors import InputError, warn
from sparkl1._evaluation.challenge import judged, lost_rows, with_rivals
from sparkl1._evaluation.evaluate import Evaluation, lineup
from sparkl1._groups import saving
from sparkl1._results.model import is_path, output_names, predictor, quantile_sets
from sparkl1._results.predict.rules import Rules
from sparkl1._results.predict.sql_text import identifier, sorted_texts

WORSE = 4
Paths = Sequence[str]


def fit(path: Paths, options: Options) -> int:
    report = Report(path, options)
    labels, quantiles = split_names(options.pop("label")), options.pop("quantile", [0.5])
    if report.image and (len(labels) > 1 or isinstance(options.get("alpha"), list)):
        raise InputError("--plot needs one label and one alpha")
    return report.deliver(sparkl1.fit_many(path, labels, quantiles=quantiles, **options))


def fit_by(path: Paths, options: Options) -> int:
    """Fit each group. The coefficient table can be huge, so it is written as predictions are."""
    spark, read = options["spark"], also_read(options)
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
        destination = TableOutput.named(table, is_folder=bool(spark))
        check_table_output(table, path, form, read, overwrite, spark)
    groups = sparkl1.fit_by(path, quantiles=options.pop("quantile", [0.5]), **options)
    count, failed, unproven = map(groups._troubles.get, ("groups", "errors", "unproven"))
    if saved and failed == count:
        warn(f"every group failed, so nothing was saved at {saved}")
    elif saved:
        groups.save(saved, spark=spark)
    if table:
        destination.write_report(groups.table(), spark)
    print(f"{count:,} groups: {failed:,} failed, {unproven:,} more are not certified")
    return UNCERTIFIED if failed or unproven else 0


def lp(path: Paths, options: Options) -> int:
    return Report(path, options).deliver([sparkl1.fit_lp(path, **options)])


def turnstile(path: Paths, options: Options) -> int:
    report, shape = Report(path, options), _split(options, "megabytes", "seed")
    columns, ones = options.pop("columns"), options.pop("ones", None)
    sketch = sparkl1.TurnstileSketch(columns, intercept=ones, **shape)
    question = _split(options, "label", "features")
    return report.deliver([sketch.update_from(path, **options).fit(**question)])


def hyperplane(path: Paths, options: Options) -> int:
    as_json, _ = options.pop("json", False), also_read(options)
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


def predict(path: Paths, options: Options) -> int:
    write, spark = _table_writer(path, options), options.pop("spark")
    saved, column = _saved(options, spark), options.pop("column", "prediction")
    rules, sort = Rules(**_split(options, "unseen", "undefined")), options.pop("sort", True)
    models, interval = saved["model"], options.pop("interval", None)
    if not isinstance(models, sparkl1.Groups):
        scoring = predictor(models, column, rules, sort, interval, saved.get("fallback"))
    elif interval is not None:
        raise InputError("--interval is not for groups")
    else:
        scoring = models._predictor(column, rules, sort, saved.get("fallback"))
    return write(scoring.stream(path, spark, reading_options(options)))


def evaluate(path: Paths, options: Options) -> int:
    output, best, spark = options.pop("output", None), options.pop("best", None), options["spark"]
    report = Report(path, options)
    if best:
        report.claim(best, "--output")
    if output:
        destination = TableOutput.named(output, is_folder=False)
        report.claim(output, "the --output of evaluate")
    if "against" in options:
        options.setdefault("compare", "loss")
    elif {"compare", "cluster"} & set(options):
        raise InputError("each of --compare and --cluster needs --against")
    gate = Gate(**_split(options, *(field.name for field in dataclasses.fields(Gate))))
    saved = _saved(options, spark)
    own, named = saved["model"], {name: saved[name] for name in ("model", RIVAL) if name in saved}
    if isinstance(own, list) and is_path(own):
        del named["model"]
        named = {f"alpha={m.alpha:g}": [k for k in own if k.alpha == m.alpha] for m in own} | named
    if best and not isinstance(own, list):
        raise InputError("--best is not for groups")
    serving = options.get("unseen", "null"), options.get("sort", True), saved.get("fallback")
    models = lineup(named, *serving)
    models = with_rivals(models, RIVAL) if gate.compare else models
    gate.check(models.subjects)

    def by(columns: Any) -> Evaluation:
        weight, reading = options.get("weight"), reading_options(options)
        return Evaluation.of(models, path, columns, weight, spark, reading)

    (found := by(options.get("by"))).point_out_gaps()
    faults = list(gate.faults(found, table := found.table()))
    if gate.compare == "coverage":
        faults += lost_rows(found)
    elif gate.compare:
        cluster = options.get("cluster")
        verdict = judged(by(cluster) if cluster else found, bool(cluster))
        faults += [verdict.reason] * (not verdict.accepted)
    result = {"evaluation": table.to_pylist(), "faults": faults} if report.as_json else None
    print(json.dumps(result, default=str) if result else as_lines(table))
    if output:
        destination.write_report(table, spark)
    if best and not faults:
        tried = [each for name, some in named.items() if name != RIVAL for each in some]
        sparkl1.save_many(least_loss(tried, found), best, spark=spark)
    for fault in faults:
        print(f"sparkl1: failed: {fault}", file=sys.stderr)
    report.draw(sparkl1.plot_coverage, table)
    return WORSE if faults else 0


def calibrate(path: Paths, options: Options) -> int:
    report = Report(path, options)
    models = _models(options.pop("model"), report.spark)
    return report.deliver(sparkl1.calibrate(models, path, **options))


def sql(_: Paths, options: Options) -> int:
    """Print what may follow SELECT: each model's expression, named as `predict` names it."""
    models = _models(options["model"], options["spark"])
    names = output_names(models, options.get("column", "prediction"))
    rules = _split(options, "unseen", "undefined")
    texts = [model.to_sql(**rules) for model in models]
    for places in quantile_sets(models) if options.get("sort", True) else ():
        for place, text in zip(places, sorted_texts([texts[place] for place in places])):
            texts[place] = text
    print(*(f"{text} AS {identifier(name)}" for text, name in zip(texts, names)), sep=",\n")
    return 0


def compare(_: Paths, options: Options) -> int:
    report, sets = Report(options["model"], options), _chosen_sets(options)
    models = [model for own in sets.values() for model in own]
    print(sparkl1.compare(models, **report.style))
    report.show(models, sets if max(map(len, sets.values())) > 1 < len(sets) else None)
    return 0


def contrast(_: Paths, options: Options) -> int:
    terms = _with_values(options)
    if isinstance(terms, list) and len(terms) > 1:
        raise InputError("several --terms need their weights in --values, as in --values 1,-1")
    weights = terms[0] if isinstance(terms, list) else terms
    table = sparkl1.contrast(_chosen_models(options), weights, **_split(options, "level"))
    print(json.dumps(table.to_pylist()[0]) if options.get("json") else as_lines(table))
    return 0


def wald_test(_: Paths, options: Options) -> int:
    models = _chosen_models(options)
    test = sparkl1.wald_test(models if models[1:] else models[0], _with_values(options))
    text = (
        f"F({test.df:,}, {test.denominator_df:,.0f}) = {test.statistic:.6g}, p = {test.p_value:.3g}"
    )
    print(json.dumps(dataclasses.asdict(test)) if options.get("json") else text)
    return 0


def _chosen_models(options: Options) -> list[sparkl1.Model]:
    return [model for own in _chosen_sets(options).values() for model in own]


def _chosen_sets(options: Options) -> dict[str, list[sparkl1.Model]]:
    """Load the models of each file that --quantile chooses, in its order."""
    chosen: dict[str, list[sparkl1.Model]] = {}
    for path in [options["model"], *options.get("others", ())]:
        models = _models(path, options["spark"])
        for quantile in options.get("quantile", [None]):
            if not (own := [each for each in models if quantile in (None, each.quantile)]):
                raise InputError(f"{path} has no model at the quantile {quantile:g}")
            chosen.setdefault(path, []).extend(own)
    return chosen


def _with_values(options: Options) -> Any:
    terms, values = options.get("terms"), options.get("values")
    if values and not len(values) == len(terms or ()) == len(set(terms or ())):
        raise InputError("give one of --values for each of --terms, and each term once")
    return dict(zip(terms or (), values)) if values else terms


def coreset(path: Paths, options: Options) -> int:
    return _table_writer(path, options)(sparkl1.coreset(path, **options))


def leverage(path: Paths, options: Options) -> int:
    write, column = _table_writer(path, options), options.pop("column", "leverage")
    basis = sparkl1.well_conditioned_basis(path, **options)
    return write(scored(basis, path, column, options["spark"], reading_options(options)))


def _split(options: Options, *names: str) -> Options:
    """Remove the named options from `options`, and return them."""
    return {name: options.pop(name) for name in names if name in options}


def _models(path: str, spark: Any) -> list[sparkl1.Model]:
    if isinstance(models := _loaded(path, spark), sparkl1.Groups):
        raise InputError(f"{path} holds groups, which only `predict` and `evaluate` take")
    return models


def _saved(options: Options, spark: Any) -> dict[str, Any]:
    """Pop the options that name saved models or groups, and load those."""
    return {name: _loaded(path, spark) for name, path in _split(options, *SAVED).items()}


def _loaded(path: str, spark: Any) -> Any:
    try:
        return sparkl1.load_many(path, spark=spark)
    except InputError:
        if not saving.holds_groups(path, spark):
            raise
        return sparkl1.load_groups(path, spark=spark)


def _table_writer(source: Paths, options: Options) -> Callable[[Any], int]:
    output, overwrite = options.pop("output"), options.pop("overwrite", False)
    spark = options["spark"]
    destination = TableOutput.named(output, is_folder=bool(spark))
    check_table_output(output, source, options.get("format"), also_read(options), overwrite, spark)

    def write(table: Any) -> int:
        destination.write(table, spark)
        logging.getLogger("sparkl1").info("wrote %s", output)
        return 0

    return write
