"""This module offers quantile regression to `pyspark.ml` pipelines and model selection."""

import json
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyspark import keyword_only
from pyspark.ml import Estimator, Model
from pyspark.ml.evaluation import Evaluator
from pyspark.ml.linalg import DenseVector, Vector
from pyspark.ml.param import Param, Params, TypeConverters, shared
from pyspark.ml.util import (
    DefaultParamsReadable,
    DefaultParamsWritable,
    DefaultParamsWriter,
    MLWriter,
)
from pyspark.sql import DataFrame
from pyspark.sql import functions as sql

import sparkl1
from sparkl1._api.fitting import FitOptions
from sparkl1._api.vectors import fit_vectors
from sparkl1._data.columns import find_column
from sparkl1._data.files.listing.spark_stores import load
from sparkl1._data.tables.sessions import is_connect, store_for
from sparkl1._data.tables.spark_frames import column
from sparkl1._data.tables.vectors.frames import attribute_names, of_frame
from sparkl1._data.tables.whole import refuse_taken
from sparkl1._errors import warn
from sparkl1._evaluation.segments import TIED
from sparkl1._results.captions import Caption, CaptionedModel, captions_of
from sparkl1._results.predict.spark.expressions import with_product
from sparkl1._results.report.summary import Summary
from sparkl1._results.storage import document
from sparkl1._results.storage.spark_writing import confirm, replacing_folder

__all__ = ["PinballLossEvaluator", "QuantileRegression", "QuantileRegressionModel"]


def _param(name: str, doc: str, converter: Any) -> Param:
    return Param(Params._dummy(), name, doc, converter)


class _Writer(DefaultParamsWriter):
    def save(self, path: str) -> None:
        spark = self.sparkSession
        store = store_for(path, spark)
        if (exists := bool(store.existing([store.absolute(path)]))) and not self.shouldOverwrite:
            return super().save(path)  # for Spark's own refusal

        def is_whole(folder: str) -> bool:
            return len(load(spark.read.format("text"), [f"{folder}/metadata"]).collect()) == 1

        with replacing_folder(path, spark) as folder:
            if exists and is_connect(spark):
                from pyspark.ml.connect.readwrite import RemoteMLWriter  # there is no JVM to ask

                RemoteMLWriter.handleOverwrite(path, True)
            self.saveImpl(folder)
            confirm(path, lambda: is_whole(folder))


class _Common(
    shared.HasLabelCol,
    shared.HasPredictionCol,
    shared.HasWeightCol,
    DefaultParamsReadable,
    DefaultParamsWritable,
):
    quantile = _param("quantile", "the quantile, strictly between 0 and 1", TypeConverters.toFloat)

    def __init__(self) -> None:
        super().__init__()
        self._setDefault(quantile=0.5)

    def write(self) -> MLWriter:
        return _Writer(self)

    def setParams(self, **values: Any) -> Any:
        """Set the Params that are given as keywords, except those that are None."""
        return self._set(**{name: value for name, value in values.items() if value is not None})

    def getQuantile(self) -> float:
        """Return the quantile."""
        return self.getOrDefault(self.quantile)

    def setQuantile(self, value: float) -> Any:
        """Set the quantile, which must be strictly between 0 and 1."""
        return self._set(quantile=value)

    def setLabelCol(self, value: str) -> Any:
        """Set the name of the label column."""
        return self._set(labelCol=value)

    def setPredictionCol(self, value: str) -> Any:
        """Set the name of the prediction column."""
        return self._set(predictionCol=value)

    def setWeightCol(self, value: str) -> Any:
        """Set the name of the column of non-negative row weights."""
        return self._set(weightCol=value)

    def _weight(self) -> str | None:
        return (self.getWeightCol() or None) if self.isDefined(self.weightCol) else None


class _RegressionParams(
    _Common, shared.HasFeaturesCol, shared.HasFitIntercept, shared.HasRegParam, shared.HasSeed
):
    method = _param("method", "exact or coreset", TypeConverters.toString)
    sampleSize = _param(
        "sampleSize", "rows that a pass may bring to the driver", TypeConverters.toInt
    )
    standardErrors = _param(
        "standardErrors", "False, True, 'nid' or 'bootstrap'", TypeConverters.identity
    )
    replicates = _param(
        "replicates", "how many replicates the bootstrap draws", TypeConverters.toInt
    )
    clusterCol = _param(
        "clusterCol", "groups within which rows may be correlated", TypeConverters.toString
    )

    def __init__(self) -> None:
        super().__init__()
        self._setDefault(method="exact", seed=0, regParam=0.0, standardErrors=False)

    def _given(self, param: Param) -> Any:
        return self.getOrDefault(param) if self.isDefined(param) else None

    def setFeaturesCol(self, value: str) -> Any:
        """Set the name of the column of feature vectors or arrays."""
        return self._set(featuresCol=value)

    def setFitIntercept(self, value: bool) -> Any:
        """Set whether an intercept is fitted."""
        return self._set(fitIntercept=value)

    def setRegParam(self, value: float) -> Any:
        """Set the lasso penalty, which is `alpha` in `sparkl1.fit`."""
        return self._set(regParam=value)

    def setSeed(self, value: int) -> Any:
        """Set the seed for sampling and for the bootstrap."""
        return self._set(seed=value)

    def getMethod(self) -> str:
        """Return the method, which is "exact" or "coreset"."""
        return self._given(self.method)

    def setMethod(self, value: str) -> Any:
        """Choose "exact" for the proven optimum, or "coreset" for an approximation."""
        return self._set(method=value)

    def getSampleSize(self) -> int | None:
        """Return how many rows a pass may bring to the driver, or None for the default."""
        return self._given(self.sampleSize)

    def setSampleSize(self, value: int) -> Any:
        """Set how many rows a pass may bring to the driver."""
        return self._set(sampleSize=value)

    def getStandardErrors(self) -> bool | str:
        """Return the kind of standard errors: False, True, "nid" or "bootstrap"."""
        return self._given(self.standardErrors)

    def setStandardErrors(self, value: bool | str) -> Any:
        """Choose the standard errors: False, True (the kernel sandwich), "nid" or "bootstrap"."""
        return self._set(standardErrors=value)

    def getReplicates(self) -> int | None:
        """Return the number of bootstrap replicates, or None for the default of 200."""
        return self._given(self.replicates)

    def setReplicates(self, value: int) -> Any:
        """Set the number of bootstrap replicates."""
        return self._set(replicates=value)

    def getClusterCol(self) -> str | None:
        """Return the name of the column by which standard errors are clustered, or None."""
        return self._given(self.clusterCol)

    def setClusterCol(self, value: str) -> Any:
        """Ask for standard errors that are clustered by this column."""
        return self._set(clusterCol=value)


class QuantileRegression(Estimator, _RegressionParams):
    """This fits a linear quantile regression. `featuresCol` holds vectors or arrays.

    The vectors may be dense or sparse.
    """

    _input_kwargs: dict[str, Any]

    @keyword_only
    def __init__(
        self,
        *,
        featuresCol: str = "features",
        labelCol: str = "label",
        weightCol: str | None = None,
        predictionCol: str = "prediction",
        quantile: float = 0.5,
        fitIntercept: bool = True,
        method: str = "exact",
        sampleSize: int | None = None,
        seed: int = 0,
        regParam: float = 0.0,
        standardErrors: bool | str = False,
        replicates: int | None = None,
        clusterCol: str | None = None,
    ) -> None:
        super().__init__()
        self.setParams(**self._input_kwargs)

    def _fit(self, dataset: DataFrame) -> "QuantileRegressionModel":
        others = [name for name in (self.getLabelCol(), self._weight()) if name]
        options = FitOptions(
            quantiles=[self.getQuantile()],
            intercept=self.getFitIntercept(),
            alpha=self.getRegParam(),
            method=self.getMethod(),
            sample_size=self.getSampleSize(),
            standard_errors=self.getStandardErrors(),
            replicates=self.getReplicates(),
            cluster=self.getClusterCol() or None,
            seed=self.getSeed(),
        )
        source = of_frame(
            dataset,
            self.getFeaturesCol(),
            others,
            self.getClusterCol() or None,
            bool(options.alpha),
        )
        fitted, layout = fit_vectors(source, options), source.layout
        attributes = attribute_names(dataset, self.getFeaturesCol(), layout.size)
        captions = json.dumps(captions_of(layout, attributes))
        model = QuantileRegressionModel()._resetUid(self.uid)
        model._set(_document=document.dumps([fitted]), _captions=captions)
        return self._copyValues(model)


@dataclass(frozen=True)
class _Evaluation:
    predictions: DataFrame = field(repr=False)
    numInstances: int
    unscored: int
    loss: float
    coverage: float


class _TrainingSummary(Summary):
    """This is the text of `Model.summary`, with the fit's figures as attributes in MLlib's style.

    In `coefficientStandardErrors` and `pValues`, the intercept comes last.
    """

    def fill(self, model: sparkl1.Model, html: str) -> "_TrainingSummary":
        self._html, self.numInstances = html, model.rows
        self.objective, self.lowerBound = model.objective, model.lower_bound
        self.certified, self.totalIterations = model.certified, model.passes
        table, known = model.table(), model.standard_errors is not None
        self.coefficientStandardErrors, self.pValues = (
            np.roll(table[name].to_numpy(), -model._has_intercept).tolist() if known else None
            for name in ("std_error", "p_value")
        )
        return self


class QuantileRegressionModel(Model, _RegressionParams):
    """This fitted quantile regression predicts with native Spark expressions."""

    # As a Param, the fit is copied, saved and loaded by Spark's own code, on Connect too.
    _document = _param(
        "_document", "the fitted model, in sparkl1's JSON format", TypeConverters.toString
    )
    _captions = _param("_captions", "the lines of the summary, as JSON", TypeConverters.toString)
    _parsed: tuple[str, sparkl1.Model] | None = None  # a document, and what it holds

    @property
    def model(self) -> sparkl1.Model:
        """Return the underlying `sparkl1.Model`, with its objective, proof and summary."""
        text = self.getOrDefault(self._document)
        if self._parsed is None or self._parsed[0] != text:
            self._parsed = text, self._parse(text)
        return self._parsed[1]

    def _parse(self, text: str) -> sparkl1.Model:
        (arguments,) = document.loads(text, self.uid)
        if not self.isSet(self._captions):  # saved by version 0.1
            return sparkl1.Model(**arguments)
        captions = [Caption(*each) for each in json.loads(self.getOrDefault(self._captions))]
        return CaptionedModel(**arguments, _captions=captions)

    @property
    def coefficients(self) -> DenseVector:
        """Return a coefficient for each position of the feature vector."""
        return DenseVector(list(self.model.coefficients.values()))

    @property
    def intercept(self) -> float:
        """Return the intercept, which is 0.0 if none was fitted."""
        return self.model.intercept

    @property
    def numFeatures(self) -> int:
        """Return the length of the feature vectors."""
        return len(self.model.coefficients)

    @property
    def hasSummary(self) -> bool:
        """Return True, since even a loaded model has its summary."""
        return True

    @property
    def summary(self) -> _TrainingSummary:
        """Return the fit's summary, which is saved with the model."""
        summary = self.model.summary()
        return _TrainingSummary(summary).fill(self.model, summary._html)

    def predict(self, value: Any) -> float:
        """Predict for one vector, or one list of numbers, without Spark."""
        vector: Any = value if isinstance(value, Vector) else DenseVector(value)
        if len(vector) != self.numFeatures:
            raise sparkl1.InputError(
                f"the model needs {self.numFeatures} features, not {len(vector)}"
            )
        return float(vector.dot(self.coefficients)) + self.intercept

    def evaluate(self, dataset: DataFrame) -> _Evaluation:
        """Predict for a DataFrame, and compare the predictions with its labels.

        The result has `loss` (the mean pinball loss), `coverage` (the share of labels at or below
        the prediction), `numInstances`, `unscored` (the rows left out) and `predictions`.
        """
        judge = self._copyValues(PinballLossEvaluator()).setQuantile(self.model.quantile or 0.5)
        return judge._judge(self.transform(dataset), self.intercept)

    def _transform(self, dataset: DataFrame) -> DataFrame:
        refuse_taken([self.getPredictionCol()], dataset.columns)
        coefficients = list(self.model.coefficients.values())
        name, output = self.getFeaturesCol(), self.getPredictionCol()
        return with_product(dataset, name, coefficients, self.intercept, output)


class PinballLossEvaluator(Evaluator, _Common):
    """This evaluator gives the weighted mean pinball loss of the rows with no missing value.

    A residual r has the loss r·(quantile - [r < 0]).
    """

    _input_kwargs: dict[str, Any]

    @keyword_only
    def __init__(
        self,
        *,
        labelCol: str = "label",
        predictionCol: str = "prediction",
        weightCol: str | None = None,
        quantile: float = 0.5,
    ) -> None:
        super().__init__()
        self.setParams(**self._input_kwargs)

    def isLargerBetter(self) -> bool:
        """Return False, since a smaller loss is better."""
        return False

    def _evaluate(self, dataset: DataFrame) -> float:
        return self._judge(dataset).loss

    def _judge(self, dataset: DataFrame, intercept: float = 0.0) -> _Evaluation:
        tau, name = self.getQuantile(), self._weight()
        if not 0 < tau < 1:
            raise sparkl1.InputError(f"quantile must be strictly between 0 and 1, not {tau:g}")
        for each in filter(None, [self.getLabelCol(), self.getPredictionCol(), name]):
            find_column(each, dataset.columns)
        label, prediction = (
            column(each).cast("double") for each in (self.getLabelCol(), self.getPredictionCol())
        )
        weight = column(name).cast("double") if name else sql.lit(1.0)
        loss = weight * sql.greatest((label - prediction) * tau, (label - prediction) * (tau - 1))
        rows = dataset.select(
            loss.alias("loss"),
            weight.alias("weight"),
            prediction.alias("fit"),
            label.alias("label"),
        )
        rounding = f"{TIED!r}D * (abs(label) + {abs(intercept)!r}D)"
        total, covered, mass, least, count, left_out, unscored = rows.selectExpr(
            "sum(if(isnan(loss), null, loss))",
            f"sum(if(not isnan(loss) and label - fit <= {rounding}, weight, 0))",
            "sum(if(loss is null or isnan(loss), null, weight))",
            "min(weight)",
            "count(*)",
            "count_if(loss is null or isnan(loss))",
            "count_if(fit is null or isnan(fit))",
        ).collect()[0]
        if (least or 0) < 0:
            raise sparkl1.InputError(f"weight column {name!r} holds {least}: below zero")
        if mass == math.inf:
            raise sparkl1.InputError(f"weight column {name!r} holds infinity")
        if left_out and mass:
            warn(
                f"the loss leaves out {left_out:,} of {count:,} rows for a missing value; "
                f"{unscored:,} have no prediction"
            )
        if not mass:
            raise sparkl1.InputError("there are no rows to evaluate")
        return _Evaluation(dataset, count - left_out, left_out, total / mass, covered / mass)
