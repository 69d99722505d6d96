"""Figure 5 of Clarkson et al.: excess loss by sample size. Then the same for each row score."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from benchmarks.matrices import MATRICES, InMemory, quartiles
from sparkl1._coreset.scoring import SCORES, scorer
from sparkl1._coreset.sketches.registry import SKETCHES
from sparkl1._linalg.rank import column_space
from sparkl1._solvers.program import Program
from sparkl1._solvers.solve import solve_program

ROWS, COLUMNS = 1 << 18, 7
SIZES = 2 ** np.arange(5, 15)


def problem(name: str) -> np.ndarray:
    """[A, b] as in section 6.2: 10% Laplace noise, and one label in 1,000 corrupted."""
    rng = np.random.default_rng(0)
    design = MATRICES[name](rng, ROWS, COLUMNS)
    clean, noise = design @ rng.normal(size=COLUMNS), rng.laplace(size=ROWS)
    noise *= 0.1 * np.linalg.norm(clean) / np.linalg.norm(noise)
    return np.c_[
        design, np.where(rng.random(ROWS) < 1e-3, 100 * np.linalg.norm(noise), clean + noise)
    ]


def excess_losses(name: str, runs: int, sizes: np.ndarray, settings: dict) -> np.ndarray:
    """One row a run, one column a size; infinite where the sample is rank deficient."""
    matrix = problem(name)
    data, values = InMemory(matrix), matrix.T.copy()
    whole = Program.quantile(values[:-1], values[-1], np.ones(ROWS), 0.5)
    errors = np.full((runs, len(sizes)), np.inf)
    with threadpool_limits(1):
        best = whole.loss(solve_program(whole).x)
        for run in range(runs):
            scores = scorer(data.context(seed=run, **settings))(values, None)
            draws = np.random.default_rng(run).random(ROWS)
            for place, size in enumerate(sizes):
                chance = np.minimum(1, scores * (size / scores.sum()))
                kept = np.flatnonzero(draws < chance)
                if len(column_space(values[:-1, kept]).kept) == COLUMNS:
                    sample = whole.take(kept, 1 / chance[kept])
                    errors[run, place] = whole.loss(solve_program(sample).x) / best - 1
    return errors


def draw(pool: ProcessPoolExecutor, runs: int, path: Path) -> None:
    figure = Figure((11, 3.8), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(MATRICES)), MATRICES):
        results = pool.map(
            partial(excess_losses, name, runs, SIZES), [{"sketch": each} for each in SKETCHES]
        )
        for number, (sketch, errors) in enumerate(zip(SKETCHES, results)):
            low, high = np.quantile(np.minimum(errors, 1e9), [0.25, 0.75], axis=0, method="nearest")
            for curve, style, label in ((low, "-", sketch), (high, "--", None)):
                axes.loglog(
                    SIZES,
                    np.where(curve < 100, curve, np.nan),
                    style,
                    c=f"C{number}",
                    lw=1,
                    label=label,
                )
        axes.set(title=name, xlabel="sample size")
    figure.axes[0].set_ylabel("relative excess loss")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=50)
    parser.add_argument("--figure", type=Path, default="docs/images/sampling.png")
    options = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        draw(pool, options.runs, options.figure)
        print(f"Excess loss with 1,024 rows\n| | {' | '.join(SCORES)} |")
        for name in MATRICES:
            work = partial(excess_losses, name, options.runs, np.array([1024]))
            results = pool.map(work, [{"scores": each} for each in SCORES])
            print(
                f"| {name} | {' | '.join(quartiles(np.minimum(each, 1e9)) for each in results)} |"
            )
