"""How often a 95% interval holds the true slope, and a test at 5% rejects a true hypothesis."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pyarrow as pa

import sparkl1


def table(rng, rows, noise=None, x=None, **others):
    """The slope of x is 1 at every quantile."""
    x = rng.normal(size=rows) if x is None else x
    return pa.table(
        {"x": x, "y": x + (rng.normal(size=rows) if noise is None else noise), **others}
    )


def fanning(rng):
    x = rng.exponential(size=1000)
    return table(rng, 1000, (0.5 + x) * rng.standard_t(3, 1000), x), {}


def survey(rng):
    return table(rng, 1500, w=rng.lognormal(0, 1.2, 1500)), {"weight": "w"}


def firms(count, rng, **options):
    firm = rng.integers(count, size=1200)
    x, noise = rng.normal(size=(2, count))[:, firm] + rng.normal(size=(2, 1200))
    return table(rng, 1200, noise, x, firm=firm), options


def panel(firms, years, rng, **options):
    """Firms and years each move both x and the noise."""
    firm, year = np.divmod(np.arange(firms * years), years)
    shared = rng.normal(size=(2, firms))[:, firm] + rng.normal(size=(2, years))[:, year]
    x, noise = shared + rng.normal(size=(2, len(firm)))
    return table(rng, len(firm), noise, x, firm=firm, year=year), options


def levels(count, rows_each, rng, **options):
    level = np.arange(count * rows_each) // rows_each
    return table(rng, len(level), g=level.astype(str)), {"features": ["x", "g"], **options}


def counts(rng):
    return table(rng, 2000, 1.0 * rng.poisson(6.67, 2000), 1.0 * rng.integers(2, size=2000)), {}


def plain(rows, quantile, rng):
    return table(rng, rows), {"quantile": quantile}


KINDS = {
    "1,000 rows, at the median": partial(plain, 1000, 0.5),
    "1,000 rows, at 0.9": partial(plain, 1000, 0.9),
    "Heavy tails that fan out with x": fanning,
    "1,500 rows with lognormal weights": survey,
    "60 clusters, with `cluster=`": partial(firms, 60, cluster="firm"),
    "The same without it": partial(firms, 60),
    "8 clusters, with `cluster=`": partial(firms, 8, cluster="firm"),
    "60 firms by 40 years, with both as clusters": partial(panel, 60, 40, cluster=["firm", "year"]),
    "The same with firms alone": partial(panel, 60, 40, cluster="firm"),
    "200 firms by 8 years, with both": partial(panel, 200, 8, cluster=["firm", "year"]),
    "1,000 rows, at 0.98": partial(plain, 1000, 0.98),
    "300 rows, at 0.99": partial(plain, 300, 0.99),
    "Ten levels of 100 rows": partial(levels, 10, 100),
    "30 levels of 60 rows, at 0.9": partial(levels, 30, 60, quantile=0.9),
    "Ten levels of 5 rows": partial(levels, 10, 5),
    "A count label": counts,
    "8 rows": partial(plain, 8, 0.5),
}
TESTS = {
    "Independent rows": lambda rng: (table(rng, 1000), {}),
    "Lognormal weights": survey,
    "60 clusters": partial(firms, 60, cluster="firm"),
    "60 by 40 clusters": partial(panel, 60, 40, cluster=["firm", "year"]),
}
METHODS = {"Kernel": True, "nid": "nid", "Bootstrap": "bootstrap"}


def covers(kind, method, seed):
    data, options = KINDS[kind](np.random.default_rng(seed))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = sparkl1.fit(data, "y", standard_errors=method, **{"features": ["x"], **options})
    slope = model.table().to_pylist()[1]
    warned = any("standard errors" in str(each.message) for each in caught)
    return slope["low"] is not None and slope["low"] <= 1 <= slope["high"], warned


def rejects(kind, method, seed):
    """That a factor of four levels has no effect; that the slopes at the quartiles are equal."""
    data, options = TESTS[kind](rng := np.random.default_rng(seed))
    data = data.append_column("g", pa.array(rng.choice(list("abcd"), len(data))))
    warnings.simplefilter("ignore")
    models = sparkl1.fit_many(
        data, "y", ["x", "g"], quantiles=[0.25, 0.5, 0.75], standard_errors=method, **options
    )
    return is_rejected(models[1], "g"), is_rejected(models)


def is_rejected(*arguments):
    try:
        return sparkl1.wald_test(*arguments).p_value < 0.05
    except sparkl1.InputError:  # a two-way covariance need not be positive
        return np.nan


def report(pool, trial, kinds, headings, runs):
    titles = " | ".join(headings.format(name) for name in METHODS)
    print(f"\n| | {titles} |\n{'|---' * (1 + 2 * len(METHODS))}|")
    for kind, make in kinds.items():
        is_two_way, cells = isinstance(make(np.random.default_rng(0))[1].get("cluster"), list), []
        for method in METHODS.values():
            if (is_bootstrap := method == "bootstrap") and is_two_way:
                cells += ["", ""]
                continue
            found = pool.map(partial(trial, kind, method), range(runs[is_bootstrap]), chunksize=20)
            for own in np.array(list(found), float).T:
                refused = np.isnan(own).mean()
                cells.append(f"{np.nanmean(own):.1%}" + f" ({refused:.0%} refused)" * bool(refused))
        print(f"| {kind} |", *(f"{each} |" for each in cells), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--runs", type=int, nargs=2, default=(1000, 300), help="sandwich, bootstrap"
    )
    runs = parser.parse_args().runs
    with ProcessPoolExecutor() as pool:
        report(pool, covers, KINDS, "{} | Warned", runs)
        report(pool, rejects, TESTS, "{}: factor | slopes", runs)
