"""Tables 2 and 3 of Clarkson et al.: quartiles of κ̄₁ for each sketch's basis."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.matrices import MATRICES, InMemory, quartiles
from sparkl1._problem.context import Settings
from sparkl1._solvers.program import Program
from sparkl1._solvers.solve import solve_program
from sparkl1._variants.basis import find_basis

SKETCHES = ["cauchy", "fct1", "fct2", "gaussian", "srht"]


def kappa(rows: np.ndarray, counts: np.ndarray) -> float:
    """‖U‖₁ over the least loss of the d regressions of one column on the others.

    All are solved on every k-th row, and those within 2% of the best are then solved exactly.
    """
    programs = [
        Program.quantile(np.delete(rows, j, 0), rows[j], counts, 0.5) for j in range(len(rows))
    ]
    some = np.arange(0, len(counts), len(counts) // 5000 + 1)
    rough = np.array([each.loss(solve_program(each.take(some)).x) for each in programs])
    close = [programs[j] for j in np.flatnonzero(rough <= 1.02 * rough.min())]
    least = min(2 * each.loss(solve_program(each).x) for each in close)
    return np.abs(rows).sum(axis=0) @ counts / least


def column(name: str, rows: int, columns: int, runs: int, sketch: str) -> str:
    matrix = MATRICES[name](np.random.default_rng(0), rows, columns)
    distinct, counts = np.unique(matrix, axis=0, return_counts=True)
    data = InMemory(matrix)
    with threadpool_limits(1):
        if sketch == "none":
            return f"{kappa(distinct.T, counts):.3g}"
        bases = (
            find_basis(data, Settings(1000, False, sketch, seed=seed), 1) for seed in range(runs)
        )
        return quartiles([kappa(basis.T @ distinct.T, counts) for basis in bases])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=50)
    parser.add_argument("--matrices", nargs="+", default=list(MATRICES))
    options = parser.parse_args()
    sketches = ["none", *SKETCHES]
    with ProcessPoolExecutor() as pool:
        for rows, columns in ((1 << 18, 4), (1 << 16, 16)):
            print(f"\n{rows} by {columns}\n| | {' | '.join(sketches)} |")
            for name in options.matrices:
                cells = pool.map(partial(column, name, rows, columns, options.runs), sketches)
                print(f"| {name} | {' | '.join(cells)} |", flush=True)
