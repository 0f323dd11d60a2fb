"""Related pages help each other, and unrelated ones do no harm."""

import functools
import weakref

import cv2
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from skimage.data import gravel

from denoise import denoise, psnr, stacks
from denoise.command.cli import app
from denoise.options import Options
from denoise.pipeline import Frame
from imaging import InputError
from tests.denoise.pictures import ASTRONAUT, CAMERA, noisy, saved, volume

VOLUME = volume()
STILL = np.repeat(CAMERA[None, 40:104, 40:104], 12, axis=0)


def gain(clean, stack, sigma=None, **options):
    """In dB, over denoising each page alone."""
    joint, alone = (
        denoise(stack, sigma, stack_axis=0, pages=pages, **options)
        for pages in ("auto", "separate")
    )
    return psnr(clean, joint) - psnr(clean, alone)


def bands(count=24):
    spectra = np.cos(np.outer(np.linspace(0, 3, count), [0.3, 1, 2])) ** 2
    return np.moveaxis(ASTRONAUT[40:104, 40:104] @ spectra.T / 2, 2, 0)


def document(count=6):
    """Pages with the same margins and lines, and other words."""
    pages, rng = np.full((count, 128, 160), 230, np.uint8), np.random.default_rng(0)
    for page in pages:
        for bottom in range(20, 120, 18):
            words = "".join(rng.choice(list("etaoinshrdlu "), 22))
            cv2.putText(page, words, (14, bottom), cv2.FONT_HERSHEY_SIMPLEX, 0.35, 20)
    return pages


@pytest.mark.parametrize("sigma", [20, None])
@pytest.mark.parametrize("clean", [VOLUME, STILL, bands()], ids=["volume", "video", "bands"])
def test_related_pages_beat_each_page_alone(clean, sigma):
    assert gain(clean, noisy(clean, 20), sigma) > 2


@pytest.mark.parametrize("effort", ["fast", "best"])
def test_so_they_do_at_any_effort(effort):
    assert gain(VOLUME, noisy(VOLUME, 20), 20, **{effort: True}) > 2


@pytest.mark.parametrize("step", [(0, 4), (3, 3), (6, 1)])
def test_the_frames_of_a_pan_are_related(step):
    clean = np.array([gravel()[step[0] * i :, step[1] * i :][:64, :64] for i in range(10)])
    assert gain(clean, noisy(clean, 20), 20) > 0.5


def test_a_page_and_its_negative_are_related():
    clean = np.where(np.arange(len(STILL))[:, None, None] % 2, STILL, 255 - STILL)
    assert gain(clean, noisy(clean, 20), 20) > 1


def test_a_colour_video_has_its_axes_anywhere():
    clean = np.array([ASTRONAUT[40 + i // 2 : 88 + i // 2, 40:96] for i in range(8)])
    video = noisy(clean, 20)
    assert gain(clean, video, 20, channel_axis=-1) > 1.5
    result = denoise(video, 20, stack_axis=0, channel_axis=3)
    moved = denoise(video.transpose(1, 3, 2, 0), 20, stack_axis=-1, channel_axis=1)
    assert_allclose(moved, result.transpose(1, 3, 2, 0), atol=1e-3)


@pytest.mark.parametrize(
    "clean", [document(), np.array([CAMERA[:64, 50 * i :][:, :64] for i in (0, 2, 1)])]
)
def test_unrelated_pages_are_denoised_as_if_alone(clean):
    stack = noisy(clean, 20)
    assert_array_equal(denoise(stack, stack_axis=0), [denoise(page) for page in stack])
    forced = denoise(stack, stack_axis=0, pages="joint")
    assert psnr(clean, forced) < psnr(clean, denoise(stack, stack_axis=0))


def test_nothing_crosses_a_cut_and_a_blank_page_stays_blank():
    shots = [noisy(VOLUME[:6], 20), np.zeros((1, 48, 48)), noisy(STILL[:6, :48, :48], 20)]
    for cut in (shots, shots[::2]):
        apart = np.concatenate([denoise(shot, 20, stack_axis=0) for shot in cut])
        assert_array_equal(denoise(np.concatenate(cut), 20, stack_axis=0), apart)
    assert not denoise(np.concatenate(shots), 20, stack_axis=0, pages="joint")[6].any()


@pytest.mark.parametrize("fast", [False, True])
@pytest.mark.parametrize("frames", [[5], [0], [5, 6]])
def test_a_brief_event_keeps_its_height_and_its_frames(frames, fast):
    rows, columns = np.indices(STILL.shape[1:])
    cells = np.hypot(rows % 32 - 15, columns % 32 - 15) <= 4
    heights = np.isin(range(len(STILL)), frames)
    video = STILL + 50 * heights[:, None, None] * cells
    found = (denoise(noisy(video, 15), stack_axis=0, fast=fast) - STILL)[:, cells].mean(axis=1) / 50
    assert found[heights].min() > 0.82
    assert np.abs(found[~heights]).max() < 0.08


def test_nothing_is_invented_in_pure_noise():
    assert np.abs(denoise(noisy(np.zeros((16, 96, 96)), 10), 10, stack_axis=0)).max() < 5


def test_each_band_is_denoised_at_its_own_level_and_scale():
    scales = np.geomspace(1, 100, 24)[:, None, None]
    sigmas = np.where(np.arange(24) % 6, 8, 40)[:, None, None]
    clean = bands()
    result = denoise(scales * noisy(clean, sigmas), stack_axis=0) / scales
    alone = denoise(noisy(clean, sigmas), stack_axis=0, pages="separate")
    errors, errors_alone = (np.std(x - clean, axis=(1, 2)) for x in (result, alone))
    assert (errors < errors_alone).all()


def test_a_bleaching_video_of_photons_keeps_its_light_in_every_frame():
    clean = STILL / 25 * np.geomspace(1, 0.3, len(STILL))[:, None, None]
    counts = np.random.default_rng(0).poisson(clean).astype(np.float32)
    assert gain(clean, counts) > 2
    light = denoise(counts, stack_axis=0).mean(axis=(1, 2))
    assert_allclose(light, clean.mean(axis=(1, 2)), rtol=0.03)


def test_hot_pixels_are_removed_from_a_video():
    video = saved(noisy(STILL, 10))
    video[np.random.default_rng(1).random(video.shape) < 0.005] = 255
    assert psnr(STILL, denoise(video, stack_axis=0)) > psnr(STILL, video) + 10


def test_absent_pixels_stay_and_masked_ones_are_filled(monkeypatch):
    monkeypatch.setattr(stacks, "SLAB_FRAMES", 8)
    stack, mask = noisy(VOLUME, 10), np.zeros(VOLUME.shape, bool)
    stack[:, :5, :5], stack[:, 9, 9], mask[3:9, 30:33, 20:40] = np.nan, -np.inf, True
    result = denoise(np.where(mask, 0, stack), stack_axis=0, mask=mask)
    absent = ~np.isfinite(stack)
    assert_array_equal(result[absent], stack[absent])
    assert np.abs(result - VOLUME)[~absent].mean() < 3
    assert np.abs(result - VOLUME)[mask].mean() < 6


def test_slabs_leave_no_seam_and_threads_change_nothing(monkeypatch):
    clean = volume((44, 64, 64))
    stack, fractions = saved(noisy(clean, 20)), []
    cut = denoise(stack, 20, stack_axis=0, n_jobs=3, progress=fractions.append)
    assert fractions == [28 / 44, 1]
    assert_array_equal(denoise(stack, 20, stack_axis=0, n_jobs=1), cut, strict=True)
    monkeypatch.setattr(stacks, "SLAB_FRAMES", 44)
    whole = denoise(stack, 20, stack_axis=0)
    assert max(psnr(clean[i], whole[i]) - psnr(clean[i], cut[i]) for i in range(24, 36)) < 0.6


def test_only_a_window_of_pages_is_held():
    given, most = [], 0

    def pages():
        for seed in range(150):
            given.append(weakref.ref(pixels := noisy(STILL[0, :32, :32, None], 10, seed)))
            yield Frame(pixels)

    for _ in stacks.blended(map(stacks.denoise_slab, stacks.slabs_of(pages(), Options(10)))):
        most = max(most, sum(page() is not None for page in given))
    assert len(given) == 150
    assert most < 2 * stacks.SLAB_FRAMES


@pytest.mark.parametrize("shape", [(1, 40, 40), (2, 23, 300), (3, 5, 9), (5, 1, 1)])
def test_any_size_of_stack_works(shape):
    stack = noisy(np.full(shape, 100.0), 10).astype(np.float32)
    result = denoise(stack, 10, stack_axis=0, pages="joint")
    assert (result.shape, result.dtype) == (shape, np.float32)
    assert result.std() <= stack.std()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "channel_axis or stack_axis"),
        ({"stack_axis": 3}, "stack_axis"),
        ({"stack_axis": 0, "channel_axis": 1}, "one more axis"),
        ({"stack_axis": 0, "pages": "all"}, "auto, joint, separate"),
        ({"stack_axis": 0, "pages": "joint", "method": "dct"}, "only the nonlocal"),
        ({"stack_axis": 0, "mask": np.zeros((16, 48))}, "mask has shape"),
    ],
)
def test_a_wrong_call_says_what_to_pass(options, words):
    with pytest.raises(ValueError, match=words):
        denoise(VOLUME, **options)


def test_one_axis_cannot_be_both():
    with pytest.raises(InputError, match="different axes"):
        denoise(np.zeros((2, 3, 4, 5)), stack_axis=3, channel_axis=-1)


@pytest.fixture
def run(command):
    return functools.partial(command, app)


def test_the_command_says_what_it_did_and_agrees_with_the_library(run):
    stack = noisy(VOLUME, 20).astype(np.float32)
    tifffile.imwrite("a.tif", stack, imagej=True, metadata={"axes": "ZYX"})
    assert "16 frames, denoised jointly along depth" in run("a.tif").out
    assert_array_equal(tifffile.imread("a.denoised.tif"), denoise(stack, stack_axis=0))
    assert "16 frames, denoised separately" in run("a.tif", "--pages", "separate").out
    said = [run("a.tif", "--json", "--pages", x).records[0]["joint"] for x in ("auto", "separate")]
    assert said == [True, False]
    assert run("a.tif", "--pages", "both").failed_with("auto, joint, separate", code=2)
    tifffile.imwrite("b.tif", np.concatenate([stack[:5], stack[:1].mT]))
    assert "6 frames, 5 of them denoised jointly;" in run("b.tif").out


@pytest.mark.parametrize(
    ("axes", "kind"), [("ZCYX", "imagej"), ("TCYX", "imagej"), ("CZYX", "ome"), ("ZCYX", "ome")]
)
def test_the_stains_of_a_hyperstack_are_denoised_apart(run, axes, kind):
    stains = np.array([noisy(VOLUME[:8], 20, seed) for seed in (0, 1)], np.float32)
    stored = np.moveaxis(stains, 0, axes.index("C"))
    tifffile.imwrite("a.tif", stored, metadata={"axes": axes}, **{kind: True})
    run("a.tif", "--sigma", 20)
    found = np.moveaxis(tifffile.imread("a.denoised.tif"), axes.index("C"), 0)
    assert_array_equal(found, [denoise(stain, 20, stack_axis=0) for stain in stains])


@pytest.mark.parametrize("kind", ["ome", "shaped"])
def test_positions_are_denoised_apart_even_if_they_look_alike(run, kind):
    positions = noisy(STILL, 20).astype(np.float32).reshape(2, 6, 64, 64)
    with tifffile.TiffWriter("a.tif", **{kind: True}) as writer:
        for video in positions:
            writer.write(video, metadata={"axes": "TYX"})
    run("a.tif", "--sigma", 20, "--pages", "joint")
    for number, video in enumerate(positions):
        found = tifffile.imread("a.denoised.tif", series=number)
        assert_array_equal(found, denoise(video, 20, stack_axis=0))


@pytest.mark.parametrize(("axis", "name"), [(0, "time"), (1, "depth")])
def test_of_time_and_depth_the_more_related_is_joined(run, axis, name):
    scenes = np.array([volume((6, 40, 40), seed) for seed in range(6)])
    stack = noisy(np.moveaxis(scenes, 1, axis), 20).astype(np.float32)
    tifffile.imwrite("a.tif", stack, imagej=True, metadata={"axes": "TZYX"})
    assert f"jointly along {name}" in run("a.tif", "--sigma", 20).out
    found, given = (np.take(x, 2, 1 - axis) for x in (tifffile.imread("a.denoised.tif"), stack))
    assert_array_equal(found, denoise(given, 20, stack_axis=0))
