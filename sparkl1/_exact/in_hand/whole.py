"""With all the rows in hand, one solve gives the optimum and its proof."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sparkl1._exact.certificate import Relaxation
from sparkl1._exact.in_hand.process import fit_process
from sparkl1._exact.in_hand.small import unique_optimum
from sparkl1._exact.pool import Pool
from sparkl1._exact.uniqueness import ambiguous_columns
from sparkl1._passes.reservoir import Sample
from sparkl1._problem.regression import Estimate, Regression
from sparkl1._threads import in_threads


def solve_whole(rows: Sample, regressions: Sequence[Regression]) -> list[Estimate]:
    """Solve and prove with no further pass, since these rows are all the data."""
    found, guesses = fit_process(rows, regressions)

    def solve(place: int) -> Estimate:
        regression = regressions[place]
        if estimate := unique_optimum(regression, rows):
            return estimate
        problem = regression.sample_problem(rows)
        solution = regression.solve(problem, guesses.get(place))
        duals = np.zeros(len(problem.program)) if solution.duals is None else solution.duals
        estimate = Relaxation.whole(regression, rows, solution.x).judge(solution.x, duals)
        if not estimate.certified:
            return replace(estimate, beyond_precision=True)
        pool = Pool(regression, rows, solution)
        return replace(estimate, ambiguous=ambiguous_columns(pool, problem))

    rest = [place for place in range(len(regressions)) if place not in found]
    found |= zip(rest, in_threads(solve, rest))
    return [found[place] for place in range(len(regressions))]
