"""Table 4 and Figure 6 of Clarkson et al.: 100 samples of the imbalanced problem from one pass."""

import argparse
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.matrices import quartiles
from jobs.terabyte import COLUMNS, GROUPS, SIGNAL, Measurements, relative_errors, split
from sparkl1._coreset.algorithm import sketch_data
from sparkl1._coreset.scoring import Scorer, scorer
from sparkl1._engines.base import Shard
from sparkl1._engines.local import LocalEngine
from sparkl1._engines.runner import PassRunner
from sparkl1._numeric import stream, weighted_quantile
from sparkl1._passes.base import Pass, Sum
from sparkl1._passes.block import Block
from sparkl1._problem.context import Settings

SKETCHES = ["cauchy", "fct1", "gaussian", "none", "uniform"]
SAMPLES, SAMPLE_SIZE = 100, 100_000


class Generated(Measurements, Shard):
    """The terabyte job's rows, drawn again in each pass and never stored."""


@dataclass
class ScoreTotals(Sum):
    scorers: list[Scorer]

    name, shape = "total", (len(SKETCHES),)

    def of_block(self, block: Block) -> np.ndarray:
        return np.array([each(block.values, None).sum() for each in self.scorers])


@dataclass
class ManySamples(Pass):
    """Independent Bernoulli samples: keys for (sketch, sample, entry), values and weights."""

    scorers: list[Scorer]
    totals: np.ndarray

    name = "samples"

    def start(self) -> list:
        return []

    def add(self, state: list, block: Block) -> list:
        rng = stream(7, block.identity)
        for number, (score, total) in enumerate(zip(self.scorers, self.totals)):
            chance = np.minimum(1 - 1e-12, score(block.values, None) * (SAMPLE_SIZE / total))
            # The gaps between samples that hold a row are geometric: one draw rules most out.
            rows, sample = np.arange(len(block)), np.full(len(block), -1.0)
            while len(rows):
                sample += 1 + np.floor(
                    rng.standard_exponential(len(rows)) / -np.log1p(-chance[rows])
                )
                rows, sample = rows[sample < SAMPLES], sample[sample < SAMPLES]
                entries = block.values[:GROUPS, rows].argmax(axis=0)
                keys = ((number * SAMPLES + sample) * GROUPS + entries).astype(np.int16)
                state.append((keys, block.values[-1, rows], 1 / chance[rows]))
        return state

    def merge(self, state: list, other: list) -> list:
        return state + other


def dense_blocks(first_row: int, batches: Iterable) -> Iterator[Block]:
    for batch in batches:
        yield Block(np.stack(batch.columns), None, first_row)
        first_row += len(batch)


def solutions(rows: int) -> np.ndarray:
    """Shape (sketch, sample, entry). The problem separates, so each entry is a weighted median."""
    shards = [Generated(rows, part.rows) for part in split(rows, 16)]
    with LocalEngine(shards, COLUMNS, dense_blocks, cache=False) as engine:
        data = PassRunner(engine, GROUPS + 1)
        scorers = [scorer(sketch_data(data, Settings(1000, False, each))) for each in SKETCHES[:3]]
        scorers += [Scorer(np.eye(GROUPS + 1), measure) for measure in ("norm", "constant")]
        records = data.run(ManySamples(scorers, data.run(ScoreTotals(scorers))))
    keys, values, weights = (np.concatenate(field) for field in zip(*records))
    counts = np.bincount(keys, minlength=len(SKETCHES) * SAMPLES * GROUPS)
    groups = np.split(np.argsort(keys, kind="stable"), np.cumsum(counts)[:-1])
    medians = [
        weighted_quantile(values[own], weights[own], 0.5) if len(own) else 0 for own in groups
    ]
    return np.reshape(medians, (len(SKETCHES), SAMPLES, GROUPS))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=float, default=1.6384e8)
    parser.add_argument("--figure", type=Path, default="docs/images/imbalanced.png")
    options = parser.parse_args()
    figure = Figure((7, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="entry of the signal", ylabel="absolute error", yscale="log")
    print("| | 1-norm | 2-norm | max-norm |")
    for number, (sketch, found) in enumerate(zip(SKETCHES, solutions(int(options.rows)))):
        errors = np.array([relative_errors(x, SIGNAL) for x in found])
        print(f"| {sketch} | {' | '.join(map(quartiles, errors.T))} |")
        low, high = np.quantile(np.abs(found - SIGNAL), [0.25, 0.75], axis=0)
        axes.plot(np.arange(1, GROUPS + 1), low, c=f"C{number}", label=sketch)
        axes.plot(np.arange(1, GROUPS + 1), high, "--", c=f"C{number}")
    axes.legend()
    figure.savefig(options.figure, dpi=100)
