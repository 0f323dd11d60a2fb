"""The denoisers, from Python."""

import gc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose, assert_array_equal
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from sklearn.linear_model import orthogonal_mp

from denoise import dct_dictionary, denoise, learn_dictionary, psnr, ssim
from denoise.methods import matching, passes, scales, shrinkage, tiles
from denoise.options import USABLE
from imaging import read_image
from solvers.kernels.jit import kernel
from tests.denoise.pictures import ASTRONAUT, CAMERA, every_method, noisy


def test_dct_is_the_papers_method():
    image, sigma = noisy(CAMERA[40:70, 40:75], 20), 20
    waves = np.cos(np.outer(range(8), range(16)) * np.pi / 16)
    waves[:, 1:] -= waves[:, 1:].mean(axis=0)
    atoms = np.kron(waves, waves) / np.linalg.norm(np.kron(waves, waves), axis=0)
    sums, counts, bound = 30 / sigma * image, np.full(image.shape, 30 / sigma), 64 * 23**2
    for y, x in np.ndindex(23, 28):
        patch = image[y : y + 8, x : x + 8].ravel()
        fit, rest = np.full(64, patch.mean()), patch - patch.mean()
        if rest @ rest > bound:
            fit += atoms @ orthogonal_mp(atoms, rest, tol=bound)
        sums[y : y + 8, x : x + 8] += fit.reshape(8, 8)
        counts[y : y + 8, x : x + 8] += 1
    assert_allclose(dct_dictionary().matrix, atoms, atol=1e-6)
    assert_allclose(denoise(image, sigma, method="dct"), sums / counts, atol=0.01)


@kernel
def mix(group, length, ridge, polynomial_steps):
    shrinkage.centre(group.patches, group.mean)
    shrinkage.learn_mixing(group, length, ridge, polynomial_steps)
    shrinkage.multiply(group.mixing, group.patches, group.estimates)


@kernel
def match(guide, reference, track, depth, patch, window, corners):
    matching.find_group(guide, reference, track, depth, patch, window, corners)


@pytest.mark.parametrize("polynomial_steps", [0, 2])
def test_a_group_is_shrunk_as_its_singular_values_say(polynomial_steps):
    patches = noisy(sliding_window_view(CAMERA / 20, (7, 7))[50, :48].reshape(48, 49), 1)
    left, values, right = np.linalg.svd(patches - patches.mean(axis=0), full_matrices=False)
    gains = values**2 / (values**2 + 100)
    for _ in range(polynomial_steps):
        gains = 3 * gains**2 - 2 * gains**3
    group = shrinkage.new_group(48, 49)
    group.patches[:, :49] = patches
    mix(group, 49, 100.0, polynomial_steps)
    assert_allclose(group.estimates[:, :49], left * (gains * values) @ right, atol=2e-3)


@pytest.mark.parametrize(("n_pages", "depth", "page"), [(1, 1, 0), (7, 3, 4)])
def test_a_group_is_the_nearest_patches_of_its_window(n_pages, depth, page):
    guide = noisy(np.tile(CAMERA[:37, :37], (n_pages, 1, 1)), 5).astype(np.float32)
    window, corners = matching.new_window(32, n_pages - depth + 1), np.empty((16, 3), np.int64)
    match(guide, (page, 3, 30), np.zeros((n_pages, 2), np.int32), depth, 6, window, corners)
    patches = sliding_window_view(guide, (depth, 6, 6))
    distances = ((patches - patches[page, 3, 30]) ** 2).sum(axis=(3, 4, 5))
    assert set(corners @ [32 * 32, 32, 1]) == set(np.argsort(distances, axis=None)[:16])


@pytest.mark.parametrize(("patch", "joint"), [(5, 1), (5, 2), (11, 2)])
def test_a_pass_averages_its_groups_wiener_estimates(patch, joint):
    """The image is as large as one window, and has a reference patch at every third place."""
    side, ridges = patch + 15, (30.0, 70.0)
    pilot, source = np.random.default_rng(0).normal(size=(2, 3, 1, side, side)).astype("f4")
    plan = passes.Pass(patch, 16, 3, 16, ridges, 0, joint=joint)
    result = passes.run_pass(pilot[0], pilot, source, np.full_like(pilot, 2), plan, 0, 1)

    edge = np.sin(np.pi * (np.arange(patch) + 0.5) / patch) ** 0.6
    pilots, sources = (
        sliding_window_view(x[:, 0], (patch, patch), (1, 2)) for x in (pilot, source)
    )
    sums, weights = np.zeros((2, 3, side, side))
    for y, x in 3 * np.array(list(np.ndindex(6, 6))):
        distances = ((pilots[0] - pilots[0, y, x]) ** 2).sum(axis=(2, 3))
        rows, columns = np.divmod(np.argsort(distances, axis=None)[:16], 16)
        for planes in [[0], [1], [2]] if joint == 1 else [[0], [1, 2]]:
            Z, Y = (
                p[planes][:, rows, columns].swapaxes(0, 1).reshape(16, -1)
                for p in (pilots, sources)
            )
            G = (Z - Z.mean(axis=0)) @ (Z - Z.mean(axis=0)).T
            P = G @ np.linalg.inv(G + 2 * ridges[planes[0] > 0] * np.eye(16))
            estimates = (Y.mean(axis=0) + P @ (Y - Y.mean(axis=0))).reshape(16, -1, patch, patch)
            for i, (top, left) in enumerate(zip(rows, columns, strict=True)):
                weight = np.outer(edge, edge) / (P[i] @ P[i] + 1 / 16 + 0.03)
                sums[planes, top : top + patch, left : left + patch] += weight * estimates[i]
                weights[planes, top : top + patch, left : left + patch] += weight
    assert_allclose(result[:, 0], sums / weights, atol=1e-4)


@given(
    st.integers(3, 12),
    st.integers(2, 12),
    st.integers(28, 90),
    st.integers(28, 60),
    st.integers(0, 5),
)
def test_skipping_reference_patches_leaves_no_pixel_out(patch, stride, height, width, shift):
    guide = np.random.default_rng(0).normal(size=(1, height, width)).astype("f4")
    ones = np.ones((1, *guide.shape), "f4")
    plan = passes.Pass(patch, 16, min(stride, patch), 16, (9.0, 9.0), 1, enough=1e-3)
    assert_allclose(passes.run_pass(guide, ones, ones, ones, plan, shift, 1), 1, rtol=1e-5)


@pytest.mark.parametrize("sigma", [10, 40])
def test_in_colour_the_default_is_close_to_the_best(sigma):
    image = noisy(ASTRONAUT, sigma)
    default, best = (
        psnr(ASTRONAUT, denoise(image, sigma, channel_axis=-1, best=b)) for b in (False, True)
    )
    assert best - 0.25 < default < best


def test_cbsd68_keeps_its_lead_over_bm3d(data):
    """On these two, `bm3d_rgb` has 29.88 dB."""
    images = [read_image(path).pixels for path in sorted(data.glob("images/CBSD68/*"))[:2]]
    results = [denoise(noisy(c, 25, i), 25, channel_axis=-1) for i, c in enumerate(images)]
    assert np.mean([psnr(c, r.clip(0, 255)) for c, r in zip(images, results, strict=True)]) > 29.93


@pytest.mark.parametrize("sigma", [2, 10, 25, 100])
def test_nonlocal_is_never_worse_than_dct(sigma):
    image = noisy(CAMERA, sigma)
    dct, default = (psnr(CAMERA, denoise(image, sigma, method=m)) for m in ("dct", "nonlocal"))
    assert default > dct > psnr(CAMERA, image)


def test_set12_reaches_the_published_figures(data):
    images = [read_image(path).pixels for path in sorted(data.glob("images/Set12/*.png"))]
    for options, target in [({"method": "dct"}, 28.7), ({}, 30.28)]:
        results = [denoise(noisy(c, 25, i), 25, **options) for i, c in enumerate(images)]
        assert (
            np.mean([psnr(c, r.clip(0, 255)) for c, r in zip(images, results, strict=True)])
            > target
        )


@pytest.mark.parametrize("method", ["ksvd", "nonlocal"])
def test_smaller_copies_clear_slow_blotches(method, monkeypatch):
    sky = np.add.outer(np.linspace(90, 140, 200), np.linspace(0, 30, 200))
    several = psnr(sky, denoise(noisy(sky, 30), 30, method=method))
    monkeypatch.setattr(scales, "_MAX_HALVINGS", 0)
    assert several > psnr(sky, denoise(noisy(sky, 30), 30, method=method)) + 2


def test_fast_is_close_to_the_default_and_better_than_dct():
    image = noisy(ASTRONAUT, 25)
    dct, fast, default = (
        psnr(ASTRONAUT, denoise(image, 25, channel_axis=-1, **options))
        for options in ({"method": "dct"}, {"fast": True}, {})
    )
    assert dct + 0.5 < fast < default < fast + 0.5


def test_learned_atoms_and_more_passes_help():
    image = noisy(CAMERA, 25)
    options = [{"method": "dct"}, {"method": "ksvd"}, {"best": True}]
    dct, ksvd, best = (psnr(CAMERA, denoise(image, 25, **chosen)) for chosen in options)
    assert dct + 0.3 < ksvd < best
    assert_allclose(learn_dictionary(image, 25).norms, 1, atol=1e-5)


@pytest.mark.parametrize("solver", USABLE)
def test_every_offered_solver_denoises(solver):
    clean = CAMERA[40:72, 40:72]
    result = denoise(noisy(clean, 25), 25, method="dct", solver=solver)
    assert psnr(clean, result) > 23.5


def test_colour_is_better_together_and_on_any_axis():
    image = noisy(ASTRONAUT, 25)
    together = denoise(image, 25, channel_axis=-1)
    apart = np.dstack([denoise(image[..., i], 25) for i in range(3)])
    assert psnr(ASTRONAUT, together) > psnr(ASTRONAUT, apart) + 0.7
    assert_allclose(
        denoise(image.transpose(2, 0, 1), 25, channel_axis=0).transpose(1, 2, 0),
        together,
        atol=0.05,
    )


def test_strength_scales_the_level():
    image = noisy(CAMERA, 20)
    assert_array_equal(denoise(image, 10, strength=2), denoise(image, 20))


@every_method
@pytest.mark.parametrize("shape", [(1, 1), (5, 300), (300, 1), (8, 8), (20, 30), (33, 47, 3)])
@pytest.mark.parametrize("sigma", [20, None])
def test_any_size_works(method, shape, sigma):
    image = noisy(np.full(shape, 100.0), 20)
    result = denoise(image, sigma, method=method, channel_axis=-1 if len(shape) == 3 else None)
    assert result.shape == shape
    assert result.std() <= 0.8 * image.std()


@every_method
def test_a_constant_image_and_no_noise_change_nothing(method):
    for sigma in (25, None):
        assert (denoise(np.full((40, 40), 250, np.uint8), sigma, method=method) == 250).all()
    assert_array_equal(denoise(CAMERA, 0, method=method), CAMERA)


@pytest.mark.parametrize(
    ("dtype", "scale", "offset"),
    [("f4", 1 / 255, 0), ("f8", 1e-9, 0), ("f8", 1, -1e9), ("u2", 100, 20_000), ("i2", 50, 0)],
)
def test_type_and_units_are_kept(dtype, scale, offset):
    image = noisy(CAMERA, 25)
    result = denoise((scale * image + offset).astype(dtype), 25 * scale)
    assert result.dtype == dtype
    expected = psnr(CAMERA, denoise(image, 25))
    assert psnr(CAMERA, (result.astype(float) - offset) / scale) == pytest.approx(
        expected, abs=0.25
    )


@every_method
def test_threads_change_no_bit(method):
    one, three = (denoise(noisy(CAMERA, 25), method=method, n_jobs=n_jobs) for n_jobs in (1, 3))
    assert_array_equal(one, three)


@pytest.mark.parametrize(("method", "sigma"), [("dct", 25), ("nonlocal", 25), ("nonlocal", None)])
def test_tiles_leave_no_seam(method, sigma, monkeypatch):
    clean = np.add.outer(np.linspace(60, 120, 600), np.linspace(0, 70, 600))
    whole = denoise(noisy(clean, 25), sigma, method=method)
    monkeypatch.setattr(tiles, "TILE_SIDE", 300)
    tiled = denoise(noisy(clean, 25), sigma, method=method)
    assert psnr(clean, tiled) > psnr(clean, whole) - 0.2
    for axis in (0, 1):
        steps, usual = (np.abs(np.diff(x, axis=axis)).mean(axis=1 - axis) for x in (tiled, whole))
        assert steps[280:320].max() < 1.05 * usual[20:-20].max()


@pytest.mark.parametrize(
    ("image", "options", "words"),
    [
        (ASTRONAUT, {}, "channel_axis=-1"),
        (CAMERA, {"sigma": -1}, "sigma"),
        (CAMERA, {"sigma": np.nan}, "sigma"),
        (CAMERA, {"mask": np.ones((3, 3))}, "mask has shape"),
        (CAMERA, {"fast": True, "best": True}, "not both"),
        (CAMERA, {"solver": "dalm"}, "choose from omp"),
        (CAMERA, {"method": "magic"}, "dct, ksvd, nonlocal"),
    ],
)
def test_bad_arguments_say_what_to_do(image, options, words):
    with pytest.raises(ValueError, match=words):
        denoise(image, **options)


@pytest.mark.parametrize("clean", [CAMERA, ASTRONAUT], ids=["grey", "colour"])
def test_scores_agree_with_scikit_image(clean):
    image = noisy(clean, 15)
    options = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": 255}
    expected = structural_similarity(
        clean, image, channel_axis=2 if clean.ndim == 3 else None, **options
    )
    assert ssim(clean, image) == pytest.approx(expected, abs=1e-7)
    assert psnr(clean, image) == pytest.approx(
        peak_signal_noise_ratio(clean, image, data_range=255)
    )


@pytest.mark.parametrize(
    ("clean", "options"),
    [
        (ASTRONAUT, {"channel_axis": -1}),
        (CAMERA, {"method": "dct"}),
        (CAMERA, {"cfa": "RGGB"}),
        (CAMERA, {"mask": np.eye(96)}),
        (np.dstack([CAMERA] * 4), {"stack_axis": -1}),
        (np.dstack([CAMERA] * 6), {"channel_axis": -1}),
    ],
)
def test_no_array_waits_for_the_garbage_collector(clean, options):
    """Arrays do not prompt a collection, so those in a cycle would pile up, tile after tile."""
    image = noisy(clean[:96, :96], 15)
    denoise(image, **options)  # compiling leaves cycles of its own
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        denoise(image, **options)
        gc.collect()
        assert [x.shape for x in gc.get_referents(*gc.garbage) if isinstance(x, np.ndarray)] == []
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
