"""Frames that move help each other, and no pixel is resampled."""

from pathlib import Path

import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image
from skimage import data

from denoise import denoise, psnr
from denoise.command.cli import app
from denoise.methods.motion import Motion, motion_of
from denoise.methods.passes import Pass, run_pass
from tests.denoise.pictures import saved

SCENE = data.camera().astype(np.float32)


def pan(down, across, n=8):
    corners = 200 + np.outer(range(n), [down, across])
    return np.array([SCENE[y : y + 96, x : x + 128] for y, x in corners])


def turning(n=8):
    turns = (cv2.getRotationMatrix2D((260, 160), 3 * t, 1) for t in range(n))
    return np.array([cv2.warpAffine(SCENE, m, (512, 512))[100:228, 200:328] for m in turns])


def passer_by(n=8):
    frames = np.repeat(SCENE[None, 380:476, :160], n, axis=0)
    for t, frame in enumerate(frames):
        frame[20:80, 10 + 11 * t : 70 + 11 * t] = SCENE[120:180, 240:300]
    return frames


def noisy(clean):
    return np.float32(np.random.default_rng(0).normal(clean, 20))


@pytest.mark.parametrize(
    ("clean", "lead"), [(pan(-9, 5), 2.8), (pan(0, -22), 1), (turning(), 1.5), (passer_by(), 1.8)]
)
def test_moving_frames_gain_on_each_alone(clean, lead):
    together, alone = (
        denoise(noisy(clean), 20, stack_axis=0, pages=pages) for pages in ("auto", "separate")
    )
    scores = np.array(
        [
            [psnr(*pair, data_range=255) for pair in zip(clean, x, strict=True)]
            for x in (together, alone)
        ]
    )
    assert np.mean(scores[0] - scores[1]) > lead
    assert np.all(scores[0] >= scores[1])


def test_tracks_follow_a_planted_pan_and_come_back_on_the_other_side():
    frames = noisy(pan(3, -7)) / 20
    motion = motion_of(frames, np.ones_like(frames), 1)
    (inside, leaving) = motion.tracks(4, np.array([[40, 60], [40, 116]]), 5, range(2, 7), (96, 128))
    assert inside[2:7].tolist() == [[-3 * t, 7 * t] for t in range(-2, 3)]
    assert leaving[6].tolist() == [-6, 14 - 124]


@pytest.mark.parametrize("clean", [pan(0, 0), np.zeros((8, 96, 96))])
def test_noise_is_not_taken_for_motion(clean):
    assert motion_of(noisy(clean) / 20, np.ones_like(clean), 1) is None


def test_under_any_flow_every_pixel_is_estimated_from_its_own_place():
    rng = np.random.default_rng(0)
    source = rng.normal(size=(1, 6, 70, 50)).astype("f4")
    flows = np.float32(rng.normal(0, 30, (2, 5, 1, 1, 2)) + rng.normal(0, 9, (2, 5, 35, 25, 2)))
    keeps_all = Pass(4, 16, 4, 16, (1e-9, 1e-9), 0, depth=3, frame_stride=3, frame_window=3)
    result = run_pass(source[0], source, source, 1 + 0 * source, keeps_all, 0, 1, Motion(*flows))
    assert_allclose(result, source, atol=1e-2)


def test_nothing_crosses_a_cut():
    first, second = noisy(pan(0, 8, 4)), noisy([SCENE[100:196, 60:188]] * 4)
    whole = denoise(np.concatenate([first, second]), 20, stack_axis=0)
    assert np.array_equal(whole[:4], denoise(first, 20, stack_axis=0))


def test_a_sequence_is_in_natural_order_and_goes_on_past_a_bad_file(command):
    frames = saved(noisy(pan(2, 9, 11)))
    for number, frame in enumerate(frames, 1):
        Image.fromarray(frame).save(f"f{number}.png")
    Path("f5b.png").write_bytes(b"spoilt")
    Path("clip.mp4").write_bytes(b"\0\0\0\x18ftypisom")
    Path(".Trash").mkdir()
    Path(".Trash/old.mp4").write_bytes(b"\0\0\0\x18ftypisom")
    ran = command(app, ".", "-r", "--sequence", "--sigma", "20", "-o", "out", "--json")
    assert (ran.code, "Passed over: 1 video." in ran.err) == (1, True)
    assert [row["input"] for row in ran.records if "error" in row] == ["f5b.png"]
    results = [Image.open(f"out/f{number}.denoised.png") for number in range(1, 12)]
    assert np.array_equal(results, denoise(frames, 20, stack_axis=0))


@pytest.mark.parametrize(
    ("name", "content", "advice"),
    [
        ("my clip.mov", b"\0\0\0\x14ftypqt  ", "`ffmpeg -i 'in/my clip.mov' frame%05d.png`"),
        ("clip", b"\x1aE\xdf\xa3", "`ffmpeg -i in/clip frame"),
        ("IM0001", bytes(128) + b"DICM", "`dcm2niix in`"),
    ],
)
def test_a_video_or_dicom_file_gets_the_command_that_converts_it(command, name, content, advice):
    Path("in").mkdir()
    Path("in", name).write_bytes(content)
    assert command(app, f"in/{name}").failed_with(advice)
    assert command(app, "in").failed_with(advice)
