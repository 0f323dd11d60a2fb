"""Dictionary learning, against planted atoms."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import solvers
from solvers.learning import atoms as reading
from tests.solvers.problems import planted

methods = pytest.mark.parametrize(
    "method", [{"n_nonzero": 3}, {"lam": 0.5}], ids=["ksvd", "online"]
)


def recovered(A, atoms):
    return np.mean(abs(A.T @ atoms).max(axis=1) > 0.99)


@methods
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_planted_atoms_are_found(method, dtype):
    A, X, _ = planted(24, 40, k=3, p=1500, noise=0.05)
    learned = solvers.learn_dictionary(X.astype(dtype), 40, **method)
    assert (learned.atoms.shape, learned.atoms.dtype) == (A.shape, dtype)
    assert_allclose(np.linalg.norm(learned.atoms, axis=0), 1, rtol=1e-5)
    assert recovered(A, learned.atoms) >= 0.9
    assert learned.objectives[-1] < 0.9 * learned.objectives[0]


@methods
def test_the_seed_decides_the_atoms_and_the_threads_do_not(method):
    X = planted(p=700)[1]
    one, two, other = (
        solvers.learn_dictionary(X, 30, n_passes=3, rng=rng, n_jobs=n_jobs, **method).atoms
        for rng, n_jobs in [(1, 1), (1, 2), (2, 1)]
    )
    assert_array_equal(one, two)
    assert not np.allclose(one, other)


@methods
def test_a_memory_map_is_read_in_blocks_and_left_as_it_was(method, tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "_BLOCK_ENTRIES", 2**15)
    A, X, _ = planted(16, 20, k=3, p=3000)
    np.save(tmp_path / "X.npy", X := np.tile(X, 40))
    solvers.learn_dictionary(X[:, :2000], 20, n_passes=1, **method)  # compile
    mapped, done = np.load(tmp_path / "X.npy", mmap_mode="r+"), []
    tracemalloc.start()
    learned = solvers.learn_dictionary(mapped, 20, progress=done.append, **method)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 4
    assert recovered(A, learned.atoms) >= 0.85
    assert (done, done[-1]) == (sorted(set(done)), 1)
    assert_array_equal(mapped, X)


def test_given_atoms_are_refined_in_their_order_by_any_coder():
    A, X, _ = planted(24, 40, k=2, p=800)
    start = A + 0.05 * np.random.default_rng(1).normal(size=A.shape)

    def coder(atoms, signals):
        return solvers.smpl(atoms, signals, n_nonzero=2)

    atoms = solvers.learn_dictionary(X, 40, coder=coder, init=start, n_passes=5).atoms
    assert np.sum(A * atoms, axis=0).min() > 0.999


@methods
@pytest.mark.parametrize(
    "X", [np.zeros((4, 9)), np.ones((4, 1)), np.ones((1, 5)), 1e30 * np.eye(4)]
)
def test_degenerate_signals_still_give_unit_atoms(method, X):
    atoms = solvers.learn_dictionary(X, 6, n_passes=5, **method).atoms
    assert_allclose(np.linalg.norm(atoms, axis=0), 1)


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (np.eye(3), {}, "give n_nonzero"),
        (np.eye(3), {"lam": 1, "n_nonzero": 1}, "give n_nonzero"),
        (np.eye(3), {"lam": 0}, "lam must"),
        (np.ones(3), {"lam": 1}, "X must"),
        (np.full((3, 3), np.nan), {"lam": 1}, "X holds NaN"),
        (np.eye(3), {"lam": 1, "init": np.eye(3)}, "init must"),
    ],
)
def test_bad_arguments_are_named(X, options, message):
    with pytest.raises(ValueError, match=f"^{message}"):
        solvers.learn_dictionary(X, 2, **options)
