"""Each certificate, given duals that are wrong, and fits that are hard to prove."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import sparkl1
from sparkl1._exact import certificate
from sparkl1._exact.certificate import Relaxation
from sparkl1._exact.in_hand import small
from sparkl1._solvers.program import Program, Status
from sparkl1._solvers.simplex import vertex
from sparkl1._solvers.solve import solve_program
from sparkl1._variants.pnorm import newton
from sparkl1._variants.pnorm.newton_pass import Duals
from tests import norms, oracle, problems
from tests.seeds import seeds
from tests.tables import Table

WRONG_DUALS = {
    "zero": lambda y, rng: 0 * y,
    "halved": lambda y, rng: y / 2,
    "doubled": lambda y, rng: 2 * y,
    "negated": lambda y, rng: -y,
    "shuffled": lambda y, rng: rng.permutation(y),
    "one flipped": lambda y, rng: y * np.where(np.arange(len(y)) == np.abs(y).argmax(), -1, 1),
}
UNPROVEN = pytest.mark.filterwarnings("ignore:.*not certified")


@UNPROVEN
@pytest.mark.parametrize("sample_size", [None, 400])
@pytest.mark.parametrize("wrong", WRONG_DUALS)
def test_wrong_duals_give_the_quantile_loss_no_proof_and_no_false_bound(
    wrong, sample_size, rng, monkeypatch
):
    judge, problem = Relaxation.judge, problems.plain(rng, 5000)
    monkeypatch.setattr(
        Relaxation, "judge", lambda self, x, y: judge(self, x, WRONG_DUALS[wrong](y, rng))
    )
    model = sparkl1.fit(problem.table(), "y", quantile=0.3, sample_size=sample_size, max_passes=5)
    assert not model.certified
    assert model.lower_bound <= oracle.optimum(problem.design, problem.label, 0.3)


@pytest.mark.parametrize(
    "wrong", [np.logical_not, np.zeros_like, lambda above: np.roll(above, 1, 1)]
)
def test_wrong_sides_prove_no_small_problem(wrong, rng, monkeypatch):
    judge = small._Vertices.judge
    monkeypatch.setattr(small._Vertices, "judge", lambda self, above: judge(self, wrong(above)))
    rows, labels = rng.normal(size=(20, 2, 51)), rng.normal(size=(20, 51))
    fits = small.fit_small(rows, labels, np.ones((20, 51)), 0.5)
    assert not fits.certified.any()
    assert (fits.lower_bound <= [oracle.optimum(a.T, b) for a, b in zip(rows, labels)]).all()


@UNPROVEN
@pytest.mark.parametrize("p", [1.01, 3])
@pytest.mark.parametrize("wrong", WRONG_DUALS)
def test_wrong_duals_give_the_p_norm_no_false_bound(wrong, p, rng, monkeypatch):
    """A multiple of the right duals is as good, so only their last pass's share is changed."""
    case, minimise = replace(norms.case(1, [(3000, 300)]), p=p), newton.minimise_power

    def faulty(*arguments):
        return replace(found := minimise(*arguments), z=WRONG_DUALS[wrong](found.z, rng))

    least = case.fit().objective
    monkeypatch.setattr(newton, "minimise_power", faulty)
    assert case.fit().lower_bound <= least


def test_a_bound_above_a_measured_norm_is_an_error(monkeypatch):
    add = Duals.__add__
    monkeypatch.setattr(
        Duals, "__add__", lambda a, b: replace(add(a, b), value=1.01 * add(a, b).value)
    )
    with pytest.raises(sparkl1.Sparkl1Error, match="the proof is broken"):
        norms.case(1, [(3000, 300)]).fit()


def test_a_bound_above_a_measured_loss_is_an_error(rng, monkeypatch):
    judge = Relaxation.judge
    monkeypatch.setattr(
        Relaxation,
        "judge",
        lambda self, x, y: judge(
            replace(self, sums=self.sums + 1e4 * np.eye(len(self.sums))[-1]), x, y
        ),
    )
    with pytest.raises(sparkl1.Sparkl1Error, match="the proof is broken"):
        sparkl1.fit(problems.plain(rng, 5000).table(), "y", sample_size=400)


def test_rounding_alone_breaks_no_proof():
    certificate.check_bound(1 + 1e-12, 1.0, 0.0)
    with pytest.raises(sparkl1.Sparkl1Error):
        certificate.check_bound(1 + 1e-8, 1.0, 1e-12)


@pytest.mark.filterwarnings("ignore::sparkl1.Sparkl1Warning")
@seeds(10, 30)
def test_norms_with_ties_and_factors_are_proven(seed):
    case = norms.case(seed, [(500, None), (4000, 300)])
    assert not case.fault(case.fit()), case.describe()


@pytest.mark.parametrize(("p", "label"), [(1.02, "zeros"), (1.1, "counts"), (1.001, "rounded")])
def test_more_ties_than_a_pass_can_keep_are_proven(p, label, rng):
    x = rng.normal(size=40_000).round()
    y = {
        "zeros": np.maximum(0, x + rng.normal(size=len(x)) - 1),
        "counts": rng.poisson(np.exp(x / 2)),
        "rounded": (0.37 * x + 3 * rng.normal(size=len(x))).round(),
    }[label]
    case = norms.Case(pd.DataFrame({"x": x, "y": 1.0 * y, "w": 1.0}), label, p, 2000)
    assert not case.fault(case.fit())


@pytest.mark.filterwarnings("ignore:.*far from unique")
@pytest.mark.parametrize("seed", [42, *range(8)])
def test_a_flag_with_a_heavy_feature_reaches_its_optimum_from_a_small_sample(seed):
    rng = np.random.default_rng(seed)
    a, b, x = rng.integers(12, size=600), rng.integers(4, size=600), rng.lognormal(0, 3, 600)
    y = rng.normal(size=12)[a] + rng.normal(size=4)[b] + rng.standard_t(3, 600) > 0
    frame = pd.DataFrame(
        {"x": x, "a": [f"a{k:02}" for k in a], "b": [f"b{k}" for k in b], "y": 1.0 * y}
    )
    table = Table(frame, {"quantile": 0.3})
    model = table.fit(sample_size=100)
    assert model.certified and model.objective == pytest.approx(table.optimum(), 1e-9)


@pytest.mark.filterwarnings("ignore:.*far from unique")
@pytest.mark.parametrize("seed", range(2))
def test_counts_under_a_light_lasso_with_bounds_are_proven(seed):
    rng = np.random.default_rng(seed)
    a = (rng.random(110_000) ** 3 * 12).astype(int)
    counts = rng.poisson(np.exp((rng.normal(size=12)[a] + rng.normal(size=4)[a % 4]) / 2))
    frame = pd.DataFrame({"x": rng.lognormal(0, 3, len(a)), "a": a, "b": a % 4, "y": counts})
    options = {
        "reference": {"a": None, "b": None},
        "bounds": {f"C(b)={k}": (0, None) for k in (1, 2, 3)},
    }
    assert sparkl1.fit(frame, "y ~ x + C(a) + C(b)", quantile=0.9, alpha=1e-6, **options).certified


def test_a_column_of_zeros_changes_no_lasso(rng):
    frame = pd.DataFrame(
        {"x": rng.normal(size=2000), "none": 0.0, "g": rng.integers(50, size=2000)}
    )
    frame["y"] = frame.x + rng.normal(size=2000)
    plain, padded = (
        sparkl1.fit(frame, f"y ~ x + {each}C(g)", alpha=0.001) for each in ("", "none + ")
    )
    assert padded.certified and padded.objective == pytest.approx(plain.objective, 1e-12)


def test_a_walk_that_runs_out_of_rounds_is_not_solved(rng, monkeypatch):
    monkeypatch.setattr(vertex, "ROUNDS", 1)
    monkeypatch.setattr(vertex, "approach", lambda program, warm: np.zeros(3))
    solution = solve_program(
        Program.quantile(rng.normal(size=(3, 200)), rng.normal(size=200) + 9, np.ones(200), 0.5)
    )
    assert solution.status is Status.ITERATION_LIMIT and solution.duals is None


@seeds(4, 12)
def test_duals_balance_though_ties_are_far_more_curved_than_other_rows(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(np.exp(3 * rng.normal(size=(300, 3))), columns=["a", "b", "c"])
    frame["y"] = frame @ rng.normal(size=3) + rng.standard_t(3, 300)
    frame["g"] = rng.choice(list("abcdefg"), 300)
    model = sparkl1.fit_lp(frame, "y ~ a + b + c + g", p=1.0001)
    median = sparkl1.fit(frame, "y ~ a + b + c + g")
    assert model.certified and 0.999 < model.objective / (2 * median.objective) <= 1
