import pytest
import threadpoolctl

import sparkl1
from sparkl1 import _blas
from sparkl1._exact import fit
from tests import problems


@pytest.fixture
def libraries():
    """Each OpenBLAS has two threads, even where OPENBLAS_NUM_THREADS is 1."""
    if not (found := _blas.openblas_threads()):
        pytest.skip("numpy and scipy are linked to another BLAS")
    before = [get_threads() for get_threads, _ in found]
    for _, set_threads in found:
        set_threads(2)
    yield found
    for (_, set_threads), count in zip(found, before):
        set_threads(count)


@pytest.mark.parametrize("has_controller", [True, False])
def test_blas_gets_one_thread_and_then_its_own_again_quietly(
    has_controller, libraries, monkeypatch, capfd
):
    if not has_controller:
        monkeypatch.delattr(threadpoolctl, "ThreadpoolController", raising=False)
    monkeypatch.setattr(_blas, "_limiter", _blas._limiter.__wrapped__)
    with _blas.single_threaded_blas(), _blas.single_threaded_blas():
        assert [get_threads() for get_threads, _ in libraries] == [1, 1]
    assert [get_threads() for get_threads, _ in libraries] == [2, 2]
    assert capfd.readouterr().err == ""


def test_the_driver_of_a_narrow_fit_works_on_one_thread(libraries, rng, monkeypatch):
    pose, seen, (get_threads, _) = fit.pose, [], libraries[0]
    monkeypatch.setattr(fit, "pose", lambda *given: seen.append(get_threads()) or pose(*given))
    sparkl1.fit(problems.plain(rng, 99).table(), "y")
    assert (seen, get_threads()) == ([1], 2)
