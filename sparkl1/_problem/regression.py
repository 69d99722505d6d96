"""This module defines one regression among the blocks' columns, and poses it to the solvers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from sparkl1._errors import InputError
from sparkl1._linalg.matrix import Matrix
from sparkl1._linalg.normal.equations import NormalEquations
from sparkl1._linalg.rank import OFFSET_SHARE
from sparkl1._linalg.space import Space
from sparkl1._linalg.ties import TIE, Plane, TieRule
from sparkl1._linalg.unidentified import mixed_relations
from sparkl1._numeric import EPS, Array, Indices, Mask, hashed_uniform, or_one, unrelated_numbers
from sparkl1._passes.reservoir import Sample
from sparkl1._solvers.problem import WIDER, Problem
from sparkl1._solvers.program import Program, Solution, Status
from sparkl1._solvers.solve import is_pivoted, solve

# Breaking a bound costs this times the column's Σ w·|a|, which is the most that the loss can gain.
BOUND_PRICE = 100.0
SMALL_TERM = 1e-3  # of the largest term of a fitted value, whose rounding it can then make up for
MOST_NUDGES = 1 << 20  # units in the last place, by which a slope may move to suit the intercept


@dataclass(frozen=True)
class Target:
    """A target names its columns by their place in a block. Of dependent ones, the later get 0.

    `references` are levels with no coefficient whose dummies the features span.
    """

    label: int
    features: Sequence[int] | Indices
    quantile: float = 0.5
    bounds: Mapping[int, tuple[float, float]] = field(default_factory=dict)
    references: Sequence[int] = ()
    baselines: Sequence[int] = ()  # features that count as the latest
    monotone: Sequence[int] = ()  # the bounded features of monotone curves
    alpha: float = 0.0  # the lasso adds alpha·Σ|x| over the `penalised` columns to the mean loss
    penalised: Sequence[int] = ()


@dataclass(frozen=True)
class Estimate:
    """An estimate is a fit whose `x` has an entry for each kept column, in centred coordinates."""

    regression: "Regression"
    x: Array
    objective: float | None = None
    lower_bound: float | None = None
    certified: bool = False
    beyond_precision: bool = False  # it is rounding that keeps it from a proof, not a lack of rows
    lost_in_doubles: bool = False  # rounding the coefficients that are returned changes the loss
    ambiguous: Sequence[int] = ()  # columns whose coefficients are far from unique
    estimated_optimum: float | None = None  # for an approximate fit; NaN if it is in doubt


@dataclass(frozen=True, eq=False)
class Regression:
    target: Target
    space: Space
    centre: Array  # of the dense columns
    magnitudes: Array  # about Σ w·|a| for each column
    total_weight: float  # about Σ w
    ties: TieRule
    row_slopes: Array  # about the mean w·|a| of each column's rows, and the same from any sample
    units: Array  # a power of two near the size of each column's cells
    lasso_weight: float = 0.0  # the target's alpha times the exact Σ w
    usual_weight: float = np.inf  # the median
    holdable: Sequence[int] | Indices = ()  # columns of a wide lasso; see `working_set.py`

    @property
    def quantile(self) -> float:
        return self.target.quantile

    @property
    def kept(self) -> Indices:
        return self.space.kept

    @property
    def whitener(self) -> Array:
        return self.space.coordinates.whitener

    @cached_property
    def aliased(self) -> list[int]:
        """Return the aliased columns, in the order of the features."""
        columns = (each.column for each in reversed(self.space.relations))
        return [column for column in columns if column not in self.target.references]

    @cached_property
    def estimated(self) -> Indices:
        """Return the features that are not aliased, in their order."""
        features = np.asarray(self.target.features, int)
        return features[~np.isin(features, self.aliased)]

    @cached_property
    def usual_cells(self) -> Array:
        """Return the size that the rounding of each column's usual cell is relative to."""
        sizes = self.magnitudes / self.total_weight
        sizes[: len(self.centre)] += OFFSET_SHARE * np.abs(self.centre)
        return sizes

    def unidentified(self, is_level: Mask) -> Array:
        """Return each column's weight in a mix of the relations, for data that is not centred."""
        relations = [
            own for own in self.space.relations if own.column not in self.target.references
        ]
        centre = np.pad(self.centre, (0, len(self.units) - len(self.centre)))
        owners = np.repeat(np.arange(len(relations)), [len(own.columns) for own in relations])
        columns, values = (
            np.concatenate(part) for part in zip(*((own.columns, own.values) for own in relations))
        )
        weights = mixed_relations(owners, columns, values, self.units + np.abs(centre), is_level)
        weights[0] -= weights @ centre
        return weights

    def rows(self, sample: Sample) -> Matrix:
        return sample.matrix.select(self.kept)

    def embed(self, entries: Array) -> Array:
        """Expand a vector or matrix over the kept columns to all block columns, with zeros."""
        full = np.zeros((len(self.magnitudes), *entries.shape[1:]))
        full[self.kept] = entries
        return full

    def plane(self, x: Array) -> Array:
        """Return the vector whose product with a centred row is that row's residual."""
        plane = self.embed(-x)
        plane[self.target.label] = 1
        return plane

    def as_plane(self, x: Array) -> Plane:
        return Plane(self.plane(x), self.target.label, self.quantile, self.ties)

    def coefficients(self, x: Array) -> Array:
        """Return a coefficient for each block column, for the data as it was before centring."""
        coefficients = self.space.reported(self.embed(x)).astype(np.float64)
        if self.centre.any():
            self._nudge(coefficients)
            coefficients[0] = self._intercept(coefficients, 1)
        return coefficients + 0.0  # no negative zeros

    def returned_plane(self, x: Array) -> tuple[Array, float]:
        """Return the plane of the rounded `coefficients`, and the most that its loss can differ."""
        coefficients = self.coefficients(x)
        coefficients[0] = self._intercept(coefficients, -1)
        drift = np.abs(coefficients - self.space.reported(self.embed(x))) @ self.magnitudes
        coefficients[self.target.label] = -1
        return -coefficients.astype(np.longdouble), float(drift)

    def rounding(self, x: Array) -> float:
        """Estimate the size of one rounding of every fitted value, summed over the data."""
        return EPS * float(np.abs(x) @ self.magnitudes[self.kept])

    def tolerance(self, sample: Sample, x: Array) -> Array:
        """Return the largest residual with which each row would be tied at x."""
        sizes = abs(sample.matrix).matvec(np.abs(self.embed(x)))
        return self.ties.tolerance(sample.values[self.target.label], sizes)

    def program(self, sample: Sample, weights: Array) -> Program:
        """Build the program of the weighted rows, followed by rows for the bounds and penalty."""
        label = sample.values[self.target.label]
        return self.constrained(Program.quantile(self.rows(sample), label, weights, self.quantile))

    def constrained(self, data: Program) -> Program:
        parts = [self._bound_rows(data.rows)] if self.target.bounds else []
        parts += [self._penalty_rows(data.rows)] if self.lasso_weight else []
        return Program.join([data, *parts]) if parts else data

    def penalty(self, x: Array) -> float:
        return self.lasso_weight * float(np.abs(x[self._penalised]).sum())

    def problem(self, program: Program, draws: Array, step_bound_rows: int = 0) -> Problem:
        preference = self._preference if is_pivoted(program.rows) else self._scaled_preference
        fields = self.space.coordinates, self.ties, draws, preference, step_bound_rows
        return Problem(program, *fields, self._holdable)

    def solve(
        self, problem: Problem, start: Array | None = None, is_bounded: bool = True
    ) -> Solution:
        """Solve the problem. `start`, if given, is the solution of a similar one."""
        x = self.clipped(np.zeros(len(self.kept))) if start is None else start
        solution = solve(problem, x, start is not None, is_bounded)
        if len(self.space.doubtful) and solution.status is not Status.NEEDS_STEP_BOUNDS:
            solution = _refined(problem, x, solution)
        return replace(solution, x=self.clipped(solution.x))

    def sample_problem(self, sample: Sample) -> Problem:
        program = self.program(sample, sample.mass)
        # With every row in hand, only pivots have a use for tie-breaks.
        needed = is_pivoted(program.rows) or bool((sample.chance < 1).any())
        return self.problem(program, np.pad(sample.draws * needed, (0, len(program) - len(sample))))

    def solve_sample(self, sample: Sample) -> Solution:
        return self.solve(self.sample_problem(sample))

    def check_bounds(self) -> None:
        """Raise an error if bounds keep an aliased column from being 0, or from being replaced."""
        bounded = list(self.target.bounds)
        for each in self.space.relations if bounded else ():
            low, high = self.target.bounds.get(each.column, (0, 0))
            others = each.columns[each.columns != each.column]
            if not low <= 0 <= high or np.isin(others, bounded).any():
                raise BoundedAliasError(each.column)

    def clipped(self, x: Array) -> Array:
        """Clip x to the bounds, and set it to exactly 0 where a row of the penalty is tied."""
        x, own = np.clip(x, *self._limits), self._penalised
        tied = np.abs(x[own]) * self._units[own] <= WIDER * self.ties.tolerance(0.0, 0.0)
        x[own[tied]] = 0
        return x

    def _intercept(self, coefficients: Array, sign: int) -> Fraction:
        """Return the exact intercept once centring is undone, or with the sign -1, done."""
        plane = -coefficients
        plane[self.target.label] = 1
        terms = (Fraction(plane[k]) * Fraction(self.centre[k]) for k in np.flatnonzero(self.centre))
        return Fraction(coefficients[0]) + sign * sum(terms)

    def _nudge(self, coefficients: Array) -> None:
        """Change the last digits of a slope, so that a double can hold the intercept."""
        terms = np.abs(coefficients[: len(self.centre)] * self.centre)
        column = int(np.argmax(terms * ~np.isin(np.arange(len(terms)), list(self.target.bounds))))
        exact, cells = self._intercept(coefficients, 1), self.magnitudes / self.total_weight
        grid, digit = np.spacing(np.abs([float(exact), coefficients[column]]))
        if not column or grid <= TIE * cells[self.target.label]:
            return
        # Each nudge moves the intercept to another place between two doubles, and tilts the plane.
        tilt = max(digit * cells[column] / grid, MOST_NUDGES**-2)
        nudges = np.arange(-int(tilt**-0.5), int(tilt**-0.5) + 1)
        places = float(exact / Fraction(grid) % 1) - nudges * (digit * self.centre[column] / grid)
        errors = np.abs(places - np.round(places)) + tilt * np.abs(nudges)
        coefficients[column] += digit * nudges[errors.argmin()]

    def _penalty_rows(self, like: Matrix) -> Program:
        """Write each penalty |x| as a row with the label 0, as large as the column's cells."""
        own = self._penalised
        rows, price = like.unit_rows(own, self._units[own]), self.lasso_weight / self._units[own]
        return Program.of(rows, np.zeros(len(own)), -price, price)

    @cached_property
    def _penalised(self) -> Indices:
        """Return the places of the penalised columns among the kept columns."""
        return np.flatnonzero(np.isin(self.kept, self.target.penalised))

    @cached_property
    def _units(self) -> Array:
        return self.units[self.kept]

    @cached_property
    def _holdable(self) -> Indices | None:
        return np.flatnonzero(np.isin(self.kept, self.holdable)) if len(self.holdable) else None

    def _bound_rows(self, like: Matrix) -> Program:
        """Write each bound as a row that is free inside, and outside costs more than data gains."""
        sides, columns = np.nonzero(np.isfinite(self._limits))
        price = BOUND_PRICE * np.maximum(self.magnitudes[self.kept][columns], 1e-100)
        price += 2 * self.lasso_weight
        rows, limits = like.unit_rows(columns), self._limits[sides, columns]
        return Program.of(rows, limits, -price * sides, price * (1 - sides))

    @cached_property
    def _limits(self) -> Array:
        """Return the lowest and the highest coefficient allowed for each kept column."""
        limits = np.full((len(self.magnitudes), 2), [-np.inf, np.inf])
        for column, pair in self.target.bounds.items():
            limits[column] = pair
        return limits[self.kept].T

    @cached_property
    def _preference(self) -> Array:
        """Weight the reported coefficients to choose among optima."""
        functional = np.zeros(len(self.magnitudes))
        functional[self.estimated] = unrelated_numbers(len(self.estimated))
        return self.space.on_kept(functional)

    @cached_property
    def _scaled_preference(self) -> Array:
        """Scale the preference to a row's slope. Signs vary, so the levels' do not add up."""
        draws = 2 * hashed_uniform(self.kept.astype(np.uint64)) - 1
        return (np.sign(draws) + draws) * self.row_slopes[self.kept]


def _refined(problem: Problem, start: Array, solution: Solution) -> Solution:
    """Solve again for the exact residuals, since terms that cancel make near rows pass for ties."""
    program, x = problem.program, solution.x

    def misses(x: Array) -> Array:
        return program.residuals(x.astype(np.longdouble)).astype(np.float64)

    around = replace(problem, program=replace(program, target=misses(x)))
    tried = [x, start]
    if (step := solve(around, 0 * x, warm=True)).duals is not None:
        solution, tied = replace(step, x=x + step.x), np.flatnonzero(around.residuals(step.x) == 0)
        # Rounding the largest terms takes the plane off its rows. Smaller ones can bring it back.
        terms, rounded = np.abs(solution.x) * problem.column_weights, solution.x
        weights = or_one(problem.tolerance(x)[tied] / terms.max()) ** -2

        def brought_back(x: Array, share: float) -> Array:
            if len(free := np.flatnonzero(terms < share * terms.max())):
                rows, x = program.rows.take(tied).select(free), x.copy()
                pull = rows.rmatvec(weights * misses(x)[tied])
                x[free] += NormalEquations(rows).factor(weights).solve(pull)
            return x

        tried[:0] = [brought_back(each, SMALL_TERM) for each in (rounded, brought_back(rounded, 1))]
    best = min(tried, key=lambda x: program.loss(x.astype(np.longdouble)))
    return replace(solution, x=best)


class BoundedAliasError(InputError):
    """This error carries an aliased block column with bounds, for a layer that knows its name."""
