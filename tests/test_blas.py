import pytest
import threadpoolctl

import sparkl1
from sparkl1 import _blas
from sparkl1._exact import fit
from tests import problems


@pytest.mark.parametrize("has_controller", [True, False])
def test_blas_gets_one_thread_and_then_its_own_again_quietly(has_controller, monkeypatch, capfd):
    if not (libraries := _blas.openblas_threads()):
        pytest.skip("numpy and scipy are linked to another BLAS")
    if not has_controller:
        monkeypatch.delattr(threadpoolctl, "ThreadpoolController", raising=False)
    monkeypatch.setattr(_blas, "_limiter", _blas._limiter.__wrapped__)
    before = [get_threads() for get_threads, _ in libraries]
    with _blas.single_threaded_blas(), _blas.single_threaded_blas():
        assert [get_threads() for get_threads, _ in libraries] == [1, 1]
    assert [get_threads() for get_threads, _ in libraries] == before
    assert capfd.readouterr().err == ""


def test_the_driver_of_a_narrow_fit_works_on_one_thread(rng, monkeypatch):
    if not (libraries := _blas.openblas_threads()):
        pytest.skip("numpy and scipy are linked to another BLAS")
    pose, seen, (get_threads, set_threads) = fit.pose, [], libraries[0]
    monkeypatch.setattr(fit, "pose", lambda *given: seen.append(get_threads()) or pose(*given))
    before = get_threads()
    set_threads(2)
    try:
        sparkl1.fit(problems.plain(rng, 99).table(), "y")
        assert (seen, get_threads()) == ([1], 2)
    finally:
        set_threads(before)
