"""What every registered solver promises, whatever it minimises."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import solvers
from tests.solvers.problems import ALL, SPARSITY, planted, run

every_solver = pytest.mark.parametrize("name", ALL)


@pytest.mark.parametrize("name", [name for name in ALL if name != "ridge"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_recovers_a_planted_code_in_the_precision_given(name, dtype):
    A, B, X = planted()
    result = run(name, A.astype(dtype), B.astype(dtype))
    assert result.coef.dtype == dtype
    assert result.converged.all()
    assert_allclose(result.coef, X, atol=0.01)
    assert_array_equal(result.sparse.toarray(), result.coef)


@every_solver
def test_one_signal_gets_its_column_of_the_batch(name):
    A, B, _ = planted()
    one = run(name, solvers.Dictionary(A), B[:, 1])
    assert (one.converged, type(one.n_iter), type(one.reason)) == (True, int, str)
    assert_allclose(one.coef, run(name, A, B).coef[:, 1], atol=1e-4)


@every_solver
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_scaled_signals_get_scaled_codes(name, scale):
    A, B, _ = planted()
    assert_allclose(
        run(name, A, scale * B, scale=scale).coef / scale, run(name, A, B).coef, 0, 1e-4
    )


@pytest.mark.parametrize("name", SPARSITY)
def test_greedy_fits_ignore_the_norms_of_atoms(name):
    A, B, _ = planted(noise=0.05)
    # By powers of two, since rounding would sway a random search.
    scaled = A * 2.0 ** np.linspace(-7, 7, A.shape[1]).round()
    fits = [D @ solvers.solve(D, B, method=name, n_nonzero=6).coef for D in (A, scaled)]
    assert_allclose(*fits, atol=1e-8)


@every_solver
def test_copes_with_duplicate_dependent_and_zero_atoms(name):
    A, B, _ = planted()
    A = np.hstack([A, A[:, :30], (A[:, :5] + A[:, 5:10]) / 2, np.zeros((len(A), 2))])
    # SVRGHT keeps both copies of an atom, and can stall unless it has room to spare.
    coef = run(name, A, B, k=24 if name == "svrght" else 12).coef
    assert_allclose(A @ coef, B, atol=0.01)
    assert_allclose(coef[-2:], 0, atol=1e-7)


@every_solver
def test_a_zero_signal_and_an_empty_batch(name):
    A, B, _ = planted()
    B[:, 1] = 0
    assert not run(name, A, B).coef[:, 1].any()
    assert not run(name, np.zeros((3, 4)), np.zeros(3)).coef.any()
    assert run(name, A, B[:, :0]).coef.shape == (A.shape[1], 0)


@pytest.mark.parametrize("name", [*SPARSITY, "homotopy"])
def test_stops_at_the_rank(name):
    rng = np.random.default_rng(1)
    A, b = rng.normal(size=(12, 5)) @ rng.normal(size=(5, 30)), rng.normal(size=12)
    options = {"rho": 1e-20} if name == "amp" else {}
    coef = solvers.solve(A, b, method=name, n_nonzero=1000, **options).coef
    assert np.count_nonzero(coef) == 5
    assert_allclose(A @ coef, A @ np.linalg.lstsq(A, b)[0], atol=1e-7)


@every_solver
def test_memory_layout_changes_nothing_and_inputs_stay_as_they_were(name, tmp_path):
    A, B, X = planted()
    A = np.round(20 * A)
    B = A @ np.round(X)
    np.save(tmp_path / "A.npy", A)
    frozen = B.copy()
    frozen.flags.writeable = False
    expected = run(name, A.copy(), B.copy(), scale=400).coef
    for atoms, signals in [
        (np.asfortranarray(A), np.asfortranarray(B)),
        (np.repeat(A, 2, axis=1)[:, ::2], np.repeat(B, 2, axis=0)[::2]),
        (A.astype(int), B.astype(int)),
        (np.load(tmp_path / "A.npy", mmap_mode="r"), frozen),
    ]:
        assert_allclose(run(name, atoms, signals, scale=400).coef, expected, atol=1e-4)
        assert_array_equal(atoms, A)
        assert_array_equal(signals, B)


@every_solver
def test_bad_arguments_are_named(name):
    A, B, _ = planted()
    for atoms, signals, culprit in [
        (A * np.nan, B, "A"),
        (A, B + np.inf, "b"),
        (A.astype(str), B, "A"),
        (A, B.astype(str), "b"),
        (A, B[1:], "b"),
        (A[0], B, "A"),
    ]:
        with pytest.raises((ValueError, TypeError), match=f"^{culprit} "):
            run(name, atoms, signals)


@every_solver
def test_threads_change_no_bit(name):
    A, B, _ = planted(n=16, m=2100, k=1, p=70)
    options = {"lam": 0.5} if solvers.SOLVERS[name].family == "lasso" else {}
    one, two = (run(name, A, B, k=1, n_jobs=n_jobs, **options).coef for n_jobs in (1, 2))
    assert_array_equal(one, two)


@pytest.mark.parametrize("name", [name for name in ALL if name not in ("omp", "ormp", "ridge")])
def test_giving_up_is_said_twice(name):
    A, B, _ = planted(k=15, noise=0.1)
    with pytest.warns(solvers.ConvergenceWarning, match=f"{name}.*max_iter"):
        result = run(name, A, B[:, 0], k=15, max_iter=1)
    assert (result.converged, result.reason) == (False, "max_iter")


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(ValueError, match=r"omp.*dalm"):
        solvers.solve(np.eye(2), [1, 2], method="magic")
