"""A column means what its user means, whichever library holds it."""

import datetime as dt
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet
from pytest import approx

import sparkl1
from tests.data.lakes import line

EFFECTS = [4.0, 7.0, 1.0]


def fit(data, features=("k",), **options):
    return sparkl1.fit(data, "y", features, spark=False, **options)


def of_levels(cells):
    return fit(pa.table({"k": cells, "y": EFFECTS[: len(cells)]}), categorical=["k"])


def predicted(model, cells):
    return model.predict(pa.table({"k": cells}), unseen="null")["prediction"].to_pylist()


@pytest.fixture(params=["pandas", "arrow", "parquet", "feather"])
def carried(request, tmp_path):
    def carry(frame):
        if request.param == "pandas":
            return frame
        table, path = pa.Table.from_pandas(frame), tmp_path / f"t.{request.param}"
        if request.param == "arrow":
            return table
        if request.param == "parquet":
            parquet.write_table(table, path)
        else:
            with pa.ipc.new_file(str(path), table.schema) as writer:
                writer.write_table(table)
        return path

    return carry


@pytest.mark.parametrize(
    ("values", "names"),
    [
        ([10, 20, 30], ["20", "30"]),
        ([0.5, 1.5, 2.5], ["1.5", "2.5"]),
        (pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-03"]), ["2024-01-02", "2024-01-03"]),
    ],
)
def test_a_categorical_is_a_factor_whatever_it_holds(values, names, carried):
    data = carried(pd.DataFrame({"k": pd.Categorical(values), "y": EFFECTS}))
    model = fit(data, None)
    assert model.coefficients == approx(dict(zip((f"k={name}" for name in names), [3, -3])))
    assert np.asarray(model.predict(data, spark=False)["prediction"]) == approx(EFFECTS)


@pytest.mark.parametrize("convert", [pd.DataFrame, pa.Table.from_pandas])
def test_bands_are_levels_and_one_can_be_the_reference(convert):
    bands = pd.cut([1, 5, 8], [0, 3, 6, 9])
    model = fit(convert(pd.DataFrame({"k": bands, "y": EFFECTS})), reference={"k": bands[1]})
    assert model.coefficients == approx({"k=(0, 3]": -3, "k=(6, 9]": -6})


@pytest.mark.parametrize("name", [None, "id"])
def test_a_saved_index_is_no_default_feature(name, carried):
    frame = pd.DataFrame(line(5), index=pd.Index([9, 3, 4, 1, 7], name=name))
    assert list(fit(carried(frame), None).coefficients) == ["x"]


def test_durations_are_seconds(carried):
    frame = pd.DataFrame({"k": pd.to_timedelta([1, 2, 5], "min"), "y": [60, 120, 300]})
    assert fit(carried(frame)).coefficients == approx({"k": 1})


def test_a_refused_type_is_named(carried):
    with pytest.raises(sparkl1.InputError, match=r"'k' has the type list<.*int64"):
        fit(carried(pd.DataFrame({"k": [[1], [2]], "y": [1, 2]})))


def test_polars_and_streams_come_back_as_they_went_in():
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame({"k": pl.Series(["a", "b", None], dtype=pl.Categorical), "y": EFFECTS})
    for data in (frame[:2], frame[:2].lazy(), pa.table(frame[:2]).to_reader()):
        model = fit(data)
        assert model.coefficients == approx({"k=b": 3})
    expected = frame.with_columns(prediction=pl.Series([4.0, 7.0, None]))
    assert model.predict(frame).equals(expected)
    assert model.predict(frame.lazy()).collect().equals(expected)
    reader = model.predict(pa.table(frame).to_reader())
    assert reader.read_all()["prediction"].to_pylist() == [4, 7, None]
    assert isinstance(sparkl1.coreset(pl.DataFrame(line(9))), pl.DataFrame)


@pytest.mark.parametrize(
    "cell", ["{}.5", "{},5", "{}%", "${}.00", "{} €", "2024-01-0{}", "{}/1/2024"]
)
def test_numbers_and_dates_as_text_are_refused_unless_declared(cell):
    table = pa.table({"k": [cell.format(k) for k in (1, 2, 3)], "y": EFFECTS})
    with pytest.raises(sparkl1.InputError, match=r"'k' holds (numbers|dates) as text"):
        fit(table)
    assert len(fit(table, categorical=["k"]).coefficients) == 2


def test_many_such_levels_are_refused_and_whole_codes_are_not():
    codes = np.arange(9000) % 3000
    with pytest.raises(sparkl1.InputError, match="'k' holds numbers as text"):
        fit(pa.table({"k": (codes + 0.5).astype(str), "y": codes}))
    assert len(fit(pa.table({"k": codes.astype(str), "y": codes})).coefficients) == 2999


STORED = {
    "whole": [
        [1, 10_000_000],
        [1.0, 1e7],
        [Decimal("1.00"), Decimal("10000000.00")],
        ["1", "10000000"],
        ["1.0", "1.0E7"],
    ],
    "fraction": [[0.2, 1e-4], np.float32([0.2, 1e-4]), ["0.20", "1.0E-4"]],
    "widened": [np.float32([0.2, 0.3]), np.float32([0.2, 0.3]).astype(float)],
    "boolean": [[False, True], ["FALSE", "TRUE"], ["False", "True"]],
    "accent": [["Bogot\u00e1", "Lima"], ["Bogota\u0301", "Lima"]],
    "date": [[dt.date(2024, 1, 1), dt.date(2024, 3, 10)], ["2024-01-01", "2024-03-10"]],
}
STORED["date"].append([dt.datetime(2024, 1, 1), dt.datetime(2024, 3, 10)])


@pytest.mark.parametrize("kind", STORED)
@pytest.mark.slow
def test_a_code_is_one_level_however_it_is_stored(kind):
    for fitted in STORED[kind]:
        model = of_levels(fitted)
        assert [predicted(model, cells) for cells in STORED[kind]] == [[4, 7]] * len(STORED[kind])


def test_the_exact_spelling_comes_first_and_other_codes_stay_apart():
    versions = of_levels(["1.1", "1.10", "007"])
    assert predicted(versions, ["1.10", "1.1", "1.100", "7", "007"]) == [7, 4, None, None, 1]
    assert predicted(versions, [7]) == [1]
    assert predicted(of_levels([2**53, 5]), [2**53 + 1]) == [None]


def test_a_fit_joins_the_spellings_of_a_level_and_keeps_a_lone_one():
    cells = ["1", "1.0", "TRUE", "true", "\u00e1", "a\u0301", "2.0", "0"]
    with pytest.warns(sparkl1.Sparkl1Warning, match=r"one level: '1', '1\.0'$"):
        model = fit(pa.table({"k": cells, "y": [1, 1, 2, 2, 3, 3, 4, 0]}), categorical=["k"])
    assert model.coefficients == approx({"k=1": 1, "k=true": 2, "k=\u00e1": 3, "k=2.0": 4})


@pytest.mark.parametrize("twin", ["PARIS", "Paris ", "Ｐａｒｉｓ"])
def test_levels_that_look_alike_are_pointed_out(twin):
    with pytest.warns(sparkl1.Sparkl1Warning, match=f"case, padding or width.*{twin}"):
        assert len(of_levels(["Lima", "Paris", twin]).coefficients) == 2


@pytest.mark.parametrize("levels", [1, 60])
@pytest.mark.parametrize("rounded", [np.float32, lambda shares: shares.round(8)])
def test_shares_that_nearly_sum_to_one_are_named(rounded, levels, rng):
    frame = pd.DataFrame(rounded(rng.dirichlet([2, 3, 4], 900)), columns=list("abc"))
    frame = frame.assign(g=[f"L{k % levels}" for k in range(900)], y=rng.normal(size=900))
    with pytest.warns(sparkl1.Sparkl1Warning, match="^'c': nearly dependent"):
        fit(frame, list("abcg"))


def test_dates_and_times_stand_in_for_each_other():
    days = [dt.date(2024, 1, k) for k in (1, 2, 3)]
    times = [dt.datetime(2024, 1, k) for k in (1, 2, 3)]
    for fitted, given in ((days, times), (times, days)):
        assert predicted(fit(pa.table({"k": fitted, "y": [1, 2, 3]})), given) == approx([1, 2, 3])


def test_missing_values_are_blamed_on_their_columns_at_the_users_line():
    frame = pd.DataFrame(line(9)).assign(k=[*"aabbb", None, None, "a", "b"], empty=np.nan)
    frame.loc[0, "y"] = np.nan
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(frame, ["x", "k"])
    (warning,) = caught
    assert str(warning.message).endswith("in 'k' (2), 'y' (1)") and warning.filename == __file__
    with pytest.raises(sparkl1.InputError, match=r"no rows to fit.* in 'empty' \(9\)"):
        fit(frame, ["x", "empty"])
