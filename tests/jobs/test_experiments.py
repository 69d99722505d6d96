"""The experiments use private code, so small runs of them keep up with its changes."""

import numpy as np
import pytest

from benchmarks import conditioning, imbalanced, sampling
from jobs.terabyte import SIGNAL


def test_columns_that_share_no_row_have_their_number_as_kappa():
    columns = np.kron(np.eye(3), np.arange(1.0, 5))
    assert conditioning.kappa(columns, np.ones(12)) == pytest.approx(3)


def test_a_sketch_improves_the_conditioning():
    before, after = (conditioning.column("A2", 4096, 4, 3, each) for each in ("none", "fct1"))
    assert float(after.split()[-1]) < float(before) / 10


def test_a_uniform_sample_misses_the_lone_rows_that_a_sketch_finds():
    found, missed = (
        sampling.excess_losses("A2", 1, np.array([2048]), {"sketch": each}).item()
        for each in ("fct1", "uniform")
    )
    assert found < 0.01
    assert missed == np.inf


def test_samples_of_the_imbalanced_problem_find_its_commonest_entry(monkeypatch):
    monkeypatch.setattr(imbalanced, "SAMPLE_SIZE", 3000)
    errors = np.abs(imbalanced.solutions(100_000)[..., 0] - SIGNAL[0])
    assert np.median(errors, axis=1).max() < 0.3
