"""sparkl1 and its peers on the same data, one after another: time, peak memory and excess loss.

R peers need Debian's r-cran-quantreg, r-cran-conquer and libopenblas0-pthread. Run nothing else
meanwhile.
"""

import argparse
import contextlib
import json
import os
import statistics
import sys
import tempfile
import time
from pathlib import Path

import psutil

from benchmarks import datasets, lasso

OURS = ["sparkl1 memory", "sparkl1 path", "sparkl1 DataFrame", "sparkl1 query", "sparkl1 Connect"]
PEERS = ["MLlib least squares", "MLlib Huber", "R pfn", "R conquer", "statsmodels", "scikit-learn"]
# A machine's speed drifts, so each runs close to the one that it is compared with.
TALL = [
    *("scikit-learn", "statsmodels", "R conquer", "R pfn", "sparkl1 memory", "nine memory"),
    *("MLlib Huber", "coreset query", "bare DataFrame read", "sparkl1 Connect, no cache"),
    *("sparkl1 Connect", "MLlib least squares", "sparkl1 query"),
    *("sparkl1 DataFrame", "sparkl1 path", "nine path", "coreset path", "bare path read"),
]
SOURCES, DEARER = ("memory", "path"), ("clusters", "bootstrap")
LASSOS = "sparkl1 lasso", "highs-ipm"
RIDES = ["sparkl1 query", "sparkl1 Connect", "MLlib RFormula", "curves query", "curves Connect"]
PLAN = {
    "rides": [*RIDES, "sparkl1 path", "sparkl1 memory"],
    "tall": TALL,
    "taller": ["sparkl1 path"],
    "firms": [f"{kind} {source}" for source in SOURCES for kind in ("errors", *DEARER)],
    "shops": ["fit_by", "applyInPandas"],
    "medium": ["sparkl1 class", "original class"],
    "wages": ["percentiles", "R pfnb"],
    "long": ["percentiles", "R pfnb"],
    "flights": OURS[:3] + PEERS,
    "zeros": OURS[:3] + PEERS,
    "wide": OURS[:3] + PEERS,
    "wider": ["sparkl1 memory", "R conquer"],
    "widest": ["sparkl1 memory", "R conquer"],
    "routes": ["sparkl1 memory", "R sfn"],
    "aircraft": ["sparkl1 memory", "R sfn"],
    "thousand": ["sparkl1 memory", "R sfn"],
    "stores": ["sparkl1 query", "MLlib RFormula"],
    "workers": ["sparkl1 memory", "R sfn"],
    "temps": ["sparkl1 memory"],
    "slopes": ["sparkl1 formula", "R sfn with slopes"],
    **{
        name: [f"{solver} {alpha}" for alpha in alphas for solver in LASSOS]
        for name, alphas in lasso.ALPHAS_OF.items()
    },
}
ON_REQUEST = {
    "customers": ["sparkl1 query", "MLlib RFormula"],
    "million": ["sparkl1 path"],
    "crossed": ["sparkl1 path"],
    "economy": ["sparkl1 query"],
    "corpus": ["sparkl1 Spark ML"],
}
CONTENDERS_OF = PLAN | ON_REQUEST
# These are still running after two minutes, so they start only if `--only` names them.
TOO_SLOW = {
    "zeros": ["MLlib Huber", "R pfn"],
    "wide": ["statsmodels"],
    "medium": ["original class"],
}
# A contender runs again until its runs add up to so many seconds. The headlines get more.
ENOUGH_SECONDS, ENOUGH_FOR_HEADLINES = 15, {"rides": 75, "tall": 45, "stores": 60}
NOTED = ("runs", "tries", "rows", "size", "passes", "certified", "objective", "in use")
CAPTIONS = {
    "sparkl1 memory": "sparkl1, in process",
    "sparkl1 path": "sparkl1, a Parquet path",
    "sparkl1 query": "sparkl1, any DataFrame",
    "sparkl1 Connect": "sparkl1, through Connect",
    "MLlib RFormula": "MLlib, least squares",
}
RATIOS = [
    ("applyInPandas", "fit_by"),
    ("original class", "sparkl1 class"),
    *((each, "MLlib least squares") for each in [*OURS[1:], "sparkl1 Connect, no cache"]),
    ("sparkl1 query", "MLlib Huber"),
    ("R pfn", "sparkl1 memory"),
    ("R pfnb", "percentiles"),
    ("sparkl1 memory", "R conquer"),
    ("R sfn", "sparkl1 memory"),
    ("R sfn with slopes", "sparkl1 formula"),
    *((f"highs-ipm {alpha}", f"sparkl1 lasso {alpha}") for alpha in lasso.ALPHAS),
    *((each, "MLlib RFormula") for each in [*OURS[1:], "curves query", "curves Connect"]),
    ("nine path", "sparkl1 path"),
    ("nine memory", "sparkl1 memory"),
    *((f"{kind} {source}", f"errors {source}") for source in SOURCES for kind in DEARER),
]


def failure(output: list[str], errors: list[str]) -> str:
    print(*output[-40:], *errors[-200:], sep="", file=sys.stderr)  # a JVM's crash is in the output
    causes = [line.strip() for line in errors if "Error" in line]
    return f"failed: {causes[0][:200]}" if causes else "failed"


def measure(dataset: str, contender: str, repeats: int, limit: float) -> dict:
    """Return the median warm run, with the peak memory of the process tree and of the driver."""
    enough = ENOUGH_FOR_HEADLINES.get(dataset, ENOUGH_SECONDS)
    arguments = map(str, (dataset, contender, repeats, enough))
    command = [sys.executable, "-m", "benchmarks.contenders", *arguments]
    environment = os.environ | {"PYSPARK_PYTHON": sys.executable, "SPARK_LOCAL_IP": "127.0.0.1"}
    peak = driver = 0
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        process = psutil.Popen(command, stdout=output, stderr=errors, env=environment)
        deadline, family = time.monotonic() + limit, []
        while process.poll() is None and time.monotonic() < deadline:
            with contextlib.suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                sizes = [each.memory_info().rss for each in family]
                peak, driver = max(peak, sum(sizes)), max(driver, sizes[0])
            time.sleep(0.1)
        is_late = process.poll() is None
        for each in family:
            with contextlib.suppress(psutil.Error):
                each.kill()
        output.seek(0)
        errors.seek(0)
        printed, complaints = output.readlines(), errors.readlines()
    runs = [json.loads(line) for line in printed if line.startswith('{"seconds"')]
    if not runs:
        return {"note": f"stopped after {limit:.0f} s" if is_late else failure(printed, complaints)}
    seconds = statistics.median(run["seconds"] for run in runs[1:] or runs)
    result = runs[-1] | {
        "seconds": seconds,
        "runs": len(runs),
        "gb": peak / 1e9,
        "driver_gb": driver / 1e9,
    }
    if coefficients := result.pop("coefficients", None):
        result["loss"] = datasets.loss(dataset, coefficients)
    return result


def measure_or_retry(dataset: str, contender: str, repeats: int, limit: float) -> dict:
    """A peer that crashes has a second try, which the report shows. sparkl1 has none."""
    result = measure(dataset, contender, repeats, limit)
    if contender in PEERS and result.get("note", "").startswith("failed"):
        return measure(dataset, contender, repeats, limit) | {"tries": 2}
    return result


def chosen(dataset: str, only: str | None) -> list[str]:
    contenders = CONTENDERS_OF[dataset]
    if only:
        return [each for each in contenders if any(part in each for part in only.split(","))]
    return [each for each in contenders if each not in TOO_SLOW.get(dataset, ())]


def report(dataset: str, rounds: list[dict[str, dict]]) -> None:
    """Print the last round, and the ratios of every round."""
    results = rounds[-1]
    optimum = min((each["loss"] for each in results.values() if "loss" in each), default=0)
    print(f"\n### {dataset}\n\n| | seconds | peak GB | driver GB | excess loss | |\n{'|---' * 6}|")
    for name, each in results.items():
        if "seconds" not in each:
            print(f"| {name} | | | | | {each['note']} |")
            continue
        excess = f"{each['loss'] / optimum - 1:.0e}" if "loss" in each else ""
        notes = {key: each[key] for key in NOTED if key in each}
        print(
            f"| {name} | {each['seconds']:.2f} | {each['gb']:.1f} | {each['driver_gb']:.2f} "
            f"| {excess} | {notes} |"
        )
    for first, second in RATIOS:
        pairs = ([each.get(name, {}).get("seconds") for name in (first, second)] for each in rounds)
        if ratios := [f"{top / bottom:.2f}" for top, bottom in pairs if top and bottom]:
            print(f"{first} / {second}: {', '.join(ratios)}")
    sys.stdout.flush()


def chart(results: dict[str, dict], path: Path) -> None:
    from matplotlib.figure import Figure

    names = [name for name in CAPTIONS if "seconds" in results.get(name, {})]
    figure = Figure((7.5, 2.4), layout="constrained")
    axes = figure.add_subplot()
    colours = ["C0" if name in OURS else "0.7" for name in names]
    labels = [CAPTIONS[name] for name in names]
    bars = axes.barh(labels, [results[name]["seconds"] for name in names], color=colours)
    axes.bar_label(bars, fmt="%.1f s", padding=3)
    axes.invert_yaxis()
    axes.set(title="10 million rides, with numbers and factors, on 2 cores", xticks=[])
    axes.spines[["top", "right", "bottom"]].set_visible(False)
    axes.margins(x=0.1)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("datasets", nargs="*", default=list(PLAN), help=", ".join(CONTENDERS_OF))
    parser.add_argument("--only", help="contenders whose names contain one of these: a,b")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--rounds", type=int, default=1, help="times that the contenders alternate")
    parser.add_argument("--limit", type=float, default=1800, help="seconds for one contender")
    parser.add_argument("--chart", type=Path, help="draw the `rides` results to this file")
    options = parser.parse_args()
    for dataset in ("flights", *options.datasets):
        datasets.path_of(dataset)
    os.sync()  # or the first contenders would share the disk with those writes
    for dataset in options.datasets:
        contenders, limits = chosen(dataset, options.only), (options.repeats, options.limit)
        rounds = [
            {each: measure_or_retry(dataset, each, *limits) for each in contenders}
            for _ in range(options.rounds)
        ]
        report(dataset, rounds)
        if options.chart and dataset == "rides":
            chart(rounds[-1], options.chart)
