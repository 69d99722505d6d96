import numpy as np
import pandas as pd
import pytest

import sparkl1
from tests.tables import mixed

TRAIN, FORMULA, QUANTILES = mixed(900), "y ~ log(x) + b", [0.52, 0.47]
GROUPS = sparkl1.fit_by(TRAIN, ["a", "k"], FORMULA, quantiles=QUANTILES)
POOLED = sparkl1.fit_many(TRAIN, FORMULA, quantiles=QUANTILES[::-1])


def test_a_groups_models_are_those_of_its_own_fit(tmp_path):
    own = TRAIN[(TRAIN.a == "q") & (TRAIN.k == 2)]
    sparkl1.save_many(GROUPS["q", 2.0], tmp_path / "m.json")
    models = sparkl1.load_many(tmp_path / "m.json")
    for found, expected in zip(models, sparkl1.fit_many(own, FORMULA, quantiles=QUANTILES)):
        assert found.certified and found.objective == pytest.approx(expected.objective)
        assert found.coefficients == pytest.approx(expected.coefficients)
    np.testing.assert_allclose(
        *(each.iloc[:, -2:] for each in (sparkl1.predict_many(models, own), GROUPS.predict(own)))
    )
    assert ("q", 2) in GROUPS and ("q", 3) not in GROUPS
    with pytest.raises(KeyError, match="no group with a=q, k=3"):
        GROUPS["q", 3]
    with pytest.raises(sparkl1.InputError, match="one value for each"):
        GROUPS["q"]


def test_sorted_quantiles_do_not_cross():
    rows = TRAIN.assign(x=np.exp(30 * TRAIN.z))
    plain, ordered = (GROUPS.predict(rows, sort=sort).iloc[:, :-3:-1] for sort in (False, True))
    assert (plain.prediction_q47 > plain.prediction_q52).any()
    np.testing.assert_array_equal(ordered, np.sort(plain))


def test_the_fallback_predicts_new_and_failed_groups_and_no_others():
    with pytest.warns(sparkl1.Sparkl1Warning, match="1 of 3 groups failed"):
        spoilt = TRAIN.assign(y=TRAIN.y.where(TRAIN.a != "r", np.inf))
        groups = sparkl1.fit_by(spoilt, "a", FORMULA, quantiles=QUANTILES)
    rows = TRAIN.assign(a=TRAIN.a.replace("q", "new"))
    own = groups.predict(rows, unseen="null").prediction_q52
    expected = own.where(rows.a == "p", POOLED[1].predict(rows).prediction)
    np.testing.assert_array_equal(groups.predict(rows, fallback=POOLED).prediction_q52, expected)
    with pytest.raises(sparkl1.InputError, match="group with a=r failed"):
        groups["r"]
    with pytest.raises(sparkl1.InputError, match=r"at the quantile 0.52, and has 0"):
        groups.predict(rows, fallback=POOLED[0])
    with pytest.raises(sparkl1.InputError, match="needs `fallback`"):
        groups.predict(rows, unseen="median")


@pytest.mark.parametrize("kind", [True, "nid", "bootstrap"])
def test_each_group_has_the_standard_errors_of_its_own_fit(kind, tmp_path):
    rows, options = TRAIN.assign(y=TRAIN.y.where(TRAIN.a != "r", np.inf)), {"standard_errors": kind}
    with pytest.warns(sparkl1.Sparkl1Warning, match="1 of 3 groups failed"):
        sparkl1.fit_by(rows, "a", FORMULA, **options).save(tmp_path / "g", spark=False)
    groups = sparkl1.load_groups(tmp_path / "g", spark=False)
    expected = sparkl1.fit(rows[rows.a == "q"], FORMULA, **options)
    wanted, table = expected.table().to_pandas(), groups.table().to_pandas()
    pd.testing.assert_frame_equal(table[table.a == "q"].reset_index()[list(wanted)], wanted)
    pd.testing.assert_frame_equal(groups["q"][0].table().to_pandas(), wanted)
    assert expected._errors.describe() in groups["q"][0].summary()


@pytest.mark.filterwarnings("ignore:.* groups came with a warning")
@pytest.mark.parametrize("formula", ["y ~ a:x", "y ~ x + a:x + flag:z"])
@pytest.mark.parametrize("lacked", ["p", "r"])
def test_a_level_that_a_group_lacked_has_no_slope_there(formula, lacked, tmp_path):
    rows = TRAIN.assign(w=1.0 * ((TRAIN.a != lacked) | (TRAIN.k != 1)))
    sparkl1.fit_by(rows, "k", formula, weight="w", quantiles=QUANTILES).save(
        tmp_path / "g", spark=False
    )
    groups = sparkl1.load_groups(tmp_path / "g", spark=False)
    found = groups.predict(rows, unseen="null", sort=False).prediction_q47
    own = rows[(rows.k == 1) & (rows.w > 0)]
    assert (found.isna() == (rows.w == 0)).all() and len(groups.table()) == 6 * len(
        groups[0][0].table()
    )
    np.testing.assert_allclose(found[own.index], groups[1][1].predict(own).prediction)
    alone = groups[1][1].predict(rows[rows.k == 1], unseen="null")
    assert (alone.prediction.isna() == (alone.w == 0)).all()
    with pytest.raises(sparkl1.InputError, match="in a row with k=1"):
        groups.predict(rows)
