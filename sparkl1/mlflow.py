"""This MLflow flavour stores models in sparkl1's own files, with a signature and no pickle."""

import re
import sys
import tempfile
import traceback
import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from sparkl1._data.columns import repeated
from sparkl1._data.design.spellings import LARGEST_WHOLE
from sparkl1._data.files.columnar.spark_footers import UTC_NAMES
from sparkl1._data.tables.memory import MemoryTable
from sparkl1._data.tables.sessions import is_spark_frame
from sparkl1._engines.sources import own_sources
from sparkl1._errors import InputError
from sparkl1._groups.model import Groups, load_groups
from sparkl1._results.model import (
    Model,
    PathLike,
    as_list,
    load_many,
    output_names,
    predictor,
    save_many,
)
from sparkl1._results.predict.dicts import as_time
from sparkl1._results.predict.predictor import Predictor
from sparkl1._results.predict.rules import Rules
from sparkl1._version import __version__

__all__ = ["load_model", "log_model", "save_model"]

FLAVOR_NAME = "sparkl1"
# When groups are saved, the model file holds their fallback, if they have one.
MODEL_FILE, GROUPS_FILE, FALLBACK_FILE = "model.json", "groups.parquet", "fallback.json"
_LIBRARIES = ("numpy", "scipy", "pyarrow", "threadpoolctl", "pandas")
OLDEST_MLFLOW = (3, 17, 2)  # earlier ones drop the index of an input, and so mix up its rows
_OPTIONS = ("label", "formula", "quantile", "p", "alpha", "method", "version", "fitted_at")
_FIGURES = ("objective", "lower_bound", "certified", "rows", "dropped_rows", "passes", "pseudo_r2")


def log_model(models: Any, name: str = "model", **options: Any) -> Any:
    """Log the models, with the fit's options and figures, and return MLflow's `ModelInfo`.

    `options` are those of `save_model`, and MLflow's own, such as `registered_model_name`.
    """
    name = options.pop("artifact_path", None) or name  # as MLflow 2 called it
    mlflow, (params, metrics) = _mlflow(), _facts(_Served.of(models))
    with nullcontext(mlflow.active_run()) if mlflow.active_run() else mlflow.start_run() as run:
        info = mlflow.models.Model.log(
            artifact_path=None,
            flavor=sys.modules[__name__],
            name=name,
            params=params | options.pop("params", {}),
            models=models,
            **options,
        )
        # A run's parameters cannot change, so a second model's go under its name, or else its ID.
        taken = mlflow.get_run(run.info.run_id).data.params
        prefixes = ("", f"{name}.", f"{info.model_id}.")
        prefix = next(p for p in prefixes if all(p + key not in taken for key in params))
        mlflow.log_params({prefix + key: value for key, value in params.items()})
        mlflow.log_metrics({prefix + k: x for k, x in metrics.items()}, model_id=info.model_id)
    return info


def save_model(
    models: Any,
    path: PathLike,
    *,
    unseen: str = "error",
    undefined: str = "error",
    sort: bool = True,
    fallback: Model | Sequence[Model] | None = None,
    signature: Any = None,
    mlflow_model: Any = None,
    **options: Any,
) -> None:
    """Save a Model, a list or dict of them, or Groups, as a new folder in MLflow's format.

    `unseen`, `undefined` and `sort` are the defaults of `pyfunc`'s `params`. The signature names
    the columns and leaves their types to sparkl1, since MLflow's `double` refuses whole numbers.
    If you pass a `signature`, its inputs are used instead. `fallback` is that of `predict`. The
    folder holds sparkl1's code. Other `options` go to `mlflow.pyfunc.save_model`.
    """
    from importlib.metadata import version

    mlflow, served = _mlflow(), _Served.of(models, fallback)
    params = {"unseen": unseen, "undefined": undefined, "sort": bool(sort)}
    signature = _signature(served, params, signature.inputs if signature else None)
    with tempfile.TemporaryDirectory(prefix="sparkl1-") as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*An input example was not provided")
        (data := Path(folder, "models")).mkdir()
        if isinstance(models, Groups):
            models.save(data / GROUPS_FILE, spark=False)
        if plain := fallback if isinstance(models, Groups) else models:
            save_many(_Served(plain).listed, data / MODEL_FILE, spark=False)
        if fallback and not isinstance(models, Groups):
            save_many(as_list(fallback), data / FALLBACK_FILE, spark=False)
        for name, content in own_sources().items():
            (file := Path(folder, name)).parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(content)
        options["code_paths"] = [f"{folder}/sparkl1", *(options.get("code_paths") or ())]
        if not (options.get("conda_env") or options.get("pip_requirements")):
            more = options.pop("extra_pip_requirements", None) or ()
            more = [f"-r {more}"] if isinstance(more, str) else more
            options["pip_requirements"] = [*(f"{k}=={version(k)}" for k in _LIBRARIES), *more]
        entry = {"sparkl1_version": __version__, "data": "data/models", **served.shape}
        mlflow.pyfunc.save_model(
            str(path),
            loader_module=__name__,
            data_path=str(data),
            mlflow_model=(mlflow_model or mlflow.models.Model()).add_flavor(FLAVOR_NAME, **entry),
            signature=signature,
            **options,
        )
    with open(Path(path, "requirements.txt"), "a") as requirements:
        requirements.write("\n# sparkl1 is in the folder code, since no package index has it.\n")


def load_model(uri: PathLike, dst_path: str | None = None) -> Any:
    """Return the Model, list, dict or Groups that was logged or saved at an MLflow URI.

    These predict natively on Spark, which is far faster than MLflow's UDF.
    """
    return _read(Path(_mlflow().artifacts.download_artifacts(str(uri), dst_path=dst_path)), uri)


def _load_pyfunc(data_path: str) -> "_Served":
    if tuple(map(int, re.findall(r"\d+", found := _mlflow().__version__)[:3])) < OLDEST_MLFLOW:
        raise InputError(f"MLflow {found} mixes up the rows of a pyfunc; install 3.17.2 or later")
    models = _read(Path(data_path).parents[1], data_path)
    spare = Path(data_path, MODEL_FILE if isinstance(models, Groups) else FALLBACK_FILE)
    return _Served(models, load_many(spare, spark=False) if spare.exists() else None)


def _read(folder: Path, uri: PathLike) -> Any:
    if (entry := _mlflow().models.Model.load(folder).flavors.get(FLAVOR_NAME)) is None:
        raise InputError(f"{uri} is an MLflow model, but not of the flavour {FLAVOR_NAME}")
    if entry["holds"] == "groups":
        return load_groups(folder / entry["data"] / GROUPS_FILE, spark=False)
    models = load_many(folder / entry["data"] / MODEL_FILE, spark=False)
    if entry["holds"] == "dict":
        return dict(zip(entry["keys"], models))
    return models[0] if entry["holds"] == "model" else models


@dataclass(frozen=True)
class _Served:
    """This is what `mlflow.pyfunc` calls."""

    models: Any
    fallback: Any = None

    @classmethod
    def of(cls, models: Any, fallback: Any = None) -> "_Served":
        served = cls(models, fallback)
        if isinstance(models, Groups):
            if is_spark_frame(models._held):
                raise InputError("so many groups stay on Spark, and cannot be served; use `save`")
        elif not served.listed or not all(isinstance(each, Model) for each in served.listed):
            raise InputError("`models` must be a Model, a list or dict of them, or Groups")
        return served

    @property
    def listed(self) -> list[Any]:
        models = self.models
        return list(models.values()) if isinstance(models, Mapping) else as_list(models)

    @property
    def shape(self) -> dict[str, Any]:
        if isinstance(self.models, Mapping):
            return {"holds": "dict", "keys": list(map(str, self.models))}
        kinds = {"groups": Groups, "model": Model, "list": object}
        return {
            "holds": next(name for name, kind in kinds.items() if isinstance(self.models, kind))
        }

    def predictor(
        self, unseen: str = "error", undefined: str = "error", sort: bool = True
    ) -> Predictor:
        rules = Rules(unseen, undefined)
        if isinstance(self.models, Groups):
            return self.models._predictor("prediction", rules, sort, self.fallback)
        return predictor(self.models, "prediction", rules, sort, None, self.fallback)

    def predict(self, data: Any, params: Mapping[str, Any] | None = None) -> Any:
        from sparkl1._results.answers import Answer

        _refuse_local_times(data)
        scoring, data = self.predictor(**params or {}), data.copy(deep=False)
        for name, kind in (each for each in dict(scoring.used).items() if each[0] in data):
            if kind in ("date", "timestamp") and any(
                isinstance(k, str) for k in data[name].dropna()[:1]
            ):
                data[name] = data[name].map(partial(as_time, column=name))  # from a REST request
            if (
                kind == "text"
                and data[name].dtype.kind == "f"
                and data[name].abs().max() >= LARGEST_WHOLE
            ):
                raise InputError(
                    f"the codes of {name!r} came as floats and lost digits, as long ones do in "
                    "pandas beside a null; cast them to text first"
                )
        values = scoring.in_memory(MemoryTable(data, list(dict(scoring.used)), with_others=False))
        return Answer(dict(zip(scoring.outputs, values)), data.index)

    def get_raw_model(self) -> Any:
        return self.models


def _refuse_local_times(data: Any) -> None:
    """A pandas UDF gets an instant as the session's local time, which would be taken for UTC."""
    task = "pyspark" in sys.modules and sys.modules["pyspark"].TaskContext.get()
    times = [name for name, dtype in data.dtypes.items() if dtype.kind == "M"]
    if task and times and _session_zone(task) not in UTC_NAMES:
        raise InputError(
            f"spark_udf loses the time zone of {times[0]!r}; set spark.sql.session.timeZone to "
            "UTC, or use sparkl1.mlflow.load_model(uri).predict(frame)"
        )


def _session_zone(task: Any) -> str | None:
    """A task is told only a zone that was set. A default one is known to Spark's worker."""
    scopes = [frame.f_locals for frame, _ in traceback.walk_stack(sys._getframe())]
    homes = {"self": "_timezone", "runner_conf": "timezone"}  # by Spark's version
    zones = (getattr(scope.get(name), key, None) for scope in scopes for name, key in homes.items())
    return task.getLocalProperty("spark.sql.session.timeZone") or next(filter(None, zones), None)


def _signature(served: _Served, params: dict[str, Any], inputs: Any) -> Any:
    from mlflow.models import ModelSignature
    from mlflow.types.schema import AnyType, ColSpec, ParamSchema, ParamSpec, Schema

    scoring = served.predictor(**params)
    columns: list[Any] = [ColSpec(AnyType(), name) for name in dict(scoring.used)]
    kinds = {str: "string", bool: "boolean"}
    return ModelSignature(
        inputs or Schema(columns or [ColSpec(AnyType())]),
        Schema([ColSpec("double", name) for name in scoring.outputs]),
        ParamSchema([ParamSpec(name, kinds[type(own)], own) for name, own in params.items()]),
    )


def _facts(served: _Served) -> tuple[dict[str, str], dict[str, float]]:
    """Return the params and metrics to log. What differs by model gets a suffix such as _q90."""
    if isinstance(groups := served.models, Groups):
        layout, found = groups._layout, groups._troubles
        shared = {name: own for name, own in layout.shared if not name.startswith("_")}
        shared |= {"label": layout.label, "by": [each.name for each in layout.by]}
        shared |= {
            "quantiles": list(layout.quantiles),
            "formula": layout.formula and layout.formula.text,
        }
        counts = {"groups": "groups", "failed": "errors", "uncertified": "unproven"}
        figures = {name: float(found[key]) for name, key in counts.items()}
        return {name: str(own) for name, own in shared.items() if own is not None}, figures
    models, options, figures = served.listed, dict[str, dict[str, str]](), {}
    names = served.shape.get("keys") or [own[1:] for own in output_names(models, "")]
    ends = [re.sub(r"\W", "_", f"_{name}") if name else "" for name in names]
    if repeated(end.casefold() for end in ends):
        ends = [f"{end}_{place}" for place, end in enumerate(ends)]
    for model, end in zip(models, ends):
        own = {key: getattr(model, key) for key in _OPTIONS} | dict(model._options)
        for key, value in own.items():
            if value is not None:
                options.setdefault(key, {})[end] = str(value)
        own = {key: getattr(model, key) for key in _FIGURES}
        own |= {f"calibration_{key}": value for key, value in (model.calibration or {}).items()}
        figures |= {key + end: float(value) for key, value in own.items() if value is not None}
    params = dict[str, str]()
    for key, values in options.items():
        is_shared = len(values) == len(models) and len(set(values.values())) == 1
        params |= {key + end * (not is_shared): value for end, value in values.items()}
    return params, figures


def _mlflow() -> Any:
    try:
        import mlflow
    except ImportError:
        raise InputError("this needs MLflow: install sparkl1 with the extra `mlflow`") from None
    return mlflow
