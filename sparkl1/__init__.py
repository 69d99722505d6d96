"""Exact L1 and quantile regression for tall data on Apache Spark.

The names in `__all__`, and those of `sparkl1.ml`, `sparkl1.sklearn` and `sparkl1.mlflow`, are the
public interface.
"""

from sparkl1 import _released
from sparkl1 import mlflow as mlflow  # it imports MLflow only when it is called
from sparkl1._api.basis import Basis, well_conditioned_basis
from sparkl1._api.geometry import Hyperplane, coreset, fit_hyperplane
from sparkl1._api.pnorm import fit_lp
from sparkl1._api.regression import fit, fit_many
from sparkl1._api.turnstile import TurnstileSketch
from sparkl1._errors import DataChangedError, InputError, Sparkl1Error, Sparkl1Warning
from sparkl1._evaluation.calibrate import calibrate
from sparkl1._evaluation.challenge import Verdict, challenge
from sparkl1._evaluation.evaluate import evaluate
from sparkl1._evaluation.plot import plot_coverage
from sparkl1._groups.fit_by import fit_by
from sparkl1._groups.model import Groups, load_groups
from sparkl1._results.model import Model, load, load_many, predict_many, save_many
from sparkl1._results.report.comparison import compare
from sparkl1._results.report.contrast import contrast
from sparkl1._results.report.plot import plot
from sparkl1._results.report.wald import WaldTest, wald_test
from sparkl1._version import __version__ as __version__

_released.register_old_names()

__all__ = [
    "Basis",
    "DataChangedError",
    "Groups",
    "Hyperplane",
    "InputError",
    "Model",
    "Sparkl1Error",
    "Sparkl1Warning",
    "TurnstileSketch",
    "Verdict",
    "WaldTest",
    "calibrate",
    "challenge",
    "compare",
    "contrast",
    "coreset",
    "evaluate",
    "fit",
    "fit_by",
    "fit_hyperplane",
    "fit_lp",
    "fit_many",
    "load",
    "load_groups",
    "load_many",
    "plot",
    "plot_coverage",
    "predict_many",
    "save_many",
    "wald_test",
    "well_conditioned_basis",
]
