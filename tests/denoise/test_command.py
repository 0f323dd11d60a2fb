"""The `denoise` command."""

import functools
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image
from skimage.data import astronaut, camera

from denoise import denoise as denoise_array
from denoise import psnr
from denoise.command.cli import app
from denoise.command.job import process
from denoise.command.pictures import Settings
from denoise.command.sources import Job
from denoise.options import Options
from imaging import Picture, read_image, write_image

CLEAN = camera()[100:164, 200:270]
NOISY = (CLEAN + np.random.default_rng(0).normal(0, 20, CLEAN.shape)).clip(0, 255).astype(np.uint8)


@pytest.fixture
def denoise(command):
    Path("in/sub").mkdir(parents=True)
    for name in ("noisy.png", "in/a.png", "in/b [red]é.bmp", "in/sub/a.png"):
        write_image(name, Picture(NOISY))
    write_image("clean.png", Picture(CLEAN))
    return functools.partial(command, app)


def outputs(folder="."):
    return sorted(path.as_posix() for path in Path(folder).rglob("*.denoised*"))


def test_json_has_the_promised_keys_and_true_scores(denoise):
    (record,) = denoise("noisy.png", "--sigma", 20, "--reference", "clean.png", "--json").records
    keys = "input output method sigma seconds psnr ssim noisy_psnr noisy_ssim noise joint"
    assert list(record) == keys.split()
    assert record["psnr"] == pytest.approx(psnr(CLEAN, read_image("noisy.denoised.png").pixels))
    assert record["psnr"] > record["noisy_psnr"] + 4
    (blind,) = denoise("noisy.png", "--json").records
    assert (blind["psnr"], blind["noisy_ssim"], round(blind["sigma"], -1)) == (None, None, 20)


def test_what_was_found_is_one_line_and_is_in_the_json(denoise):
    salted = np.where(np.random.default_rng(1).random(CLEAN.shape) < 0.03, 255, NOISY // 2)
    write_image("deep.png", Picture(257 * salted.astype(np.uint16)))
    found = denoise("deep.png", "--fast", "--json").records[0]["noise"]
    assert found["sigmas"] == pytest.approx([10], rel=0.25)
    assert found["impulses"] == pytest.approx(0.03, rel=0.3)
    assert f"  Noise: {found['description']}\n" in denoise("deep.png", "--fast").out
    assert "impulses" in found["description"]


def test_the_noise_map_is_saved_and_differs_with_the_noise(denoise):
    write_image("half.png", Picture(np.hstack([NOISY[:, :32], CLEAN[:, 32:]])))
    for name in ("noisy", "half"):
        assert denoise(f"{name}.png", "--fast", "--noise-map", f"{name}-map.png").code == 0
    assert not np.array_equal(*(read_image(f"{name}-map.png").pixels for name in ("noisy", "half")))


def test_chroma_and_keep_impulses_reach_the_library(denoise):
    colour = np.dstack([NOISY, NOISY[::-1] - CLEAN[::-1] + CLEAN, NOISY]) // 2
    colour[5::9, 5::9] = 255
    write_image("colour.png", Picture(colour))
    denoise("colour.png", "--fast", "--chroma", 0.3, "--keep-impulses")
    options = {"channel_axis": -1, "fast": True, "chroma": 0.3, "keep_impulses": True}
    assert_array_equal(read_image("colour.denoised.png").pixels, denoise_array(colour, **options))


def test_a_mask_fills_in_the_same_pixels_of_every_input(denoise):
    mask = np.zeros((*CLEAN.shape, 3), np.uint8)
    mask[20:22, :, 0] = 1  # anything but black
    write_image("mask.png", Picture(mask))
    for name in ("a.png", "b.png"):
        write_image(name, Picture(np.where(mask[..., 0], 255, CLEAN)))
    assert denoise("a.png", "b.png", "--mask", "mask.png", "--sigma", 0).code == 0
    for name in ("a.denoised.png", "b.denoised.png"):
        errors = read_image(name).pixels - CLEAN.astype(int)
        assert not np.delete(errors, [20, 21], axis=0).any()
        assert np.abs(errors[20:22]).mean() < 12


@pytest.mark.parametrize(
    ("dtype", "absent", "declared"),
    [
        ("f4", np.nan, False),
        ("f4", -np.inf, False),
        ("f4", -3.4e38, True),
        ("i2", -9999, True),
        ("u1", 0, True),
    ],
)
def test_absent_pixels_come_out_as_they_went_in(denoise, dtype, absent, declared):
    pixels = np.maximum(NOISY, 1).astype(dtype)
    pixels[:10, :30] = absent
    tifffile.imwrite("a.tif", pixels, extratags=[(42113, "s", 0, str(absent), True)] * declared)
    ran = denoise("a.tif", "--compare", "figure.png")
    assert "nan" not in ran.out
    result = read_image("a.denoised.tif")
    assert result.no_data == (absent if declared else None)
    assert_array_equal(result.pixels[:10, :30], pixels[:10, :30])
    assert result.pixels[10:].min() > -30
    assert not (result.pixels[10:] == absent).any()
    assert psnr(CLEAN[10:], result.pixels[10:]) > psnr(CLEAN[10:], pixels[10:]) + 4


def test_without_a_clean_image_the_scores_are_called_change(denoise):
    ran = denoise("clean.png", "--sigma", 50)
    assert "Amount of change" in ran.out
    assert "--reference" in ran.err
    assert "far cleaner" in ran.err
    assert "far cleaner" not in denoise("noisy.png", "--sigma", 20).err
    assert denoise("clean.png", "--sigma", 50, "--quiet").err == ""


def test_added_noise_is_seeded_and_unclipped(denoise):
    first, again, other = (
        denoise("clean.png", "--sigma", 50, "--add-noise", "--seed", seed, "--json").records[0]
        for seed in (1, 1, 2)
    )
    assert first["psnr"] == again["psnr"] != other["psnr"]
    assert first["noisy_psnr"] == pytest.approx(20 * np.log10(255 / 50), abs=0.2)


def test_depth_and_alpha_are_kept_and_sigma_stays_on_the_8_bit_scale(denoise):
    deep, alpha = NOISY.astype(np.uint16) * 257, CLEAN.astype(np.uint16)
    write_image("deep.png", Picture(deep, alpha))
    write_image("float.tif", Picture(NOISY.astype(np.float32) / 255))
    assert denoise("deep.png", "noisy.png", "--sigma", 20).code == 0
    assert denoise("float.tif", "--sigma", 20 / 255).code == 0
    plain, result = read_image("noisy.denoised.png").pixels, read_image("deep.denoised.png")
    assert_array_equal(result.alpha, alpha)
    assert psnr(plain, result.pixels / 257) > 50
    assert psnr(plain, read_image("float.denoised.tif").pixels * 255) > 35


def test_figures_are_saved(denoise):
    denoise("noisy.png", "--method", "ksvd", "--compare", "c.png", "--atoms", "atoms.png")
    assert read_image("c.png").pixels.std() > 10
    assert Image.open("atoms.png").size == (580, 580)


def test_demo(denoise):
    assert "PSNR" in denoise("--demo", "--method", "dct").out
    assert Path("demo-output/denoise.png").exists()


def test_a_folder_twice_takes_no_output_as_input(denoise):
    denoise("in")
    assert "in/b [red]é.bmp" in denoise("in").out
    assert outputs() == ["in/a.denoised.png", "in/b [red]é.denoised.bmp"]


def test_a_shells_wildcard_twice_takes_no_output_as_input(denoise):
    for _ in range(2):
        assert denoise(*sorted(Path().glob("*.png")), "--sigma", 0).code == 0
    assert outputs() == ["clean.denoised.png", "noisy.denoised.png"]
    assert denoise("noisy.denoised.png", "--sigma", 0, "-o", "again.png").code == 0


def test_recursion_mirrors_the_tree_and_a_rerun_resumes(denoise):
    denoise("in", "-r", "-o", "out")
    assert outputs() == [
        "out/a.denoised.png",
        "out/b [red]é.denoised.bmp",
        "out/sub/a.denoised.png",
    ]
    Path("out/sub/a.denoised.png").unlink()
    (record,) = denoise("in", "-r", "-o", "out", "--skip-existing", "--json").records
    assert record["input"] == "in/sub/a.png"


def test_a_bad_file_is_reported_and_the_rest_go_on(denoise):
    Path("in/\x1b[31m.png").write_bytes(b"")
    ran = denoise("in", "--json")
    assert ran.code == 1
    assert [list(record)[1] for record in ran.records] == ["error", "output", "output"]
    assert "\x1b" not in ran.out + ran.err


@pytest.mark.parametrize(
    ("arguments", "words", "code"),
    [
        ("missing.png", "missing.png: No such file", 1),
        ("noisy.png -o ./noisy.png", "is an input", 1),
        ("noisy.png --reference clean.png -o clean.png", "is an input", 1),
        ("in/a.png in/sub/a.png -o out", "written twice", 1),
        ("noisy.png -o clean.png/out.png", "cannot write in this folder", 1),
        ("noisy.png --reference small.png", "small.png is 9×9", 1),
        ("noisy.png --mask small.png", "the mask is 9×9, but noisy.png is 70×64", 1),
        ("noisy.png --mask gone.png", "gone.png: No such file", 1),
        ("noisy.png --mask clean.png -o clean.png", "is an input", 1),
        ("noisy.png --fast --best", "not both", 2),
        ("noisy.png --fast --method dct", "fast applies to the nonlocal", 2),
        ("noisy.png --sigma -1", "sigma must be", 2),
        ("noisy.png --sigma nan", "sigma must be", 2),
        ("noisy.png --solver dalm", "choose from omp", 2),
        ("noisy.png --add-noise", "needs --sigma", 2),
    ],
)
def test_refusals_are_one_line_and_write_nothing(denoise, arguments, words, code):
    write_image("small.png", Picture(CLEAN[:9, :9]))
    assert denoise(*arguments.split()).failed_with(words, code)
    assert outputs() == []
    assert_array_equal(read_image("noisy.png").pixels, NOISY)


@pytest.mark.parametrize("suffix", ["jpg", "heic", "avif"])
def test_quality_trades_size_for_error_and_by_default_loses_little(denoise, suffix):
    photo = astronaut()[:192, 128:320]
    write_image("photo.png", Picture(photo))
    sizes, scores = [], []
    for quality in (["--quality", 30], [], ["--quality", 99]):
        assert (
            "no effect" not in denoise("photo.png", "--sigma", 0, "-o", f"a.{suffix}", *quality).err
        )
        sizes.append(Path(f"a.{suffix}").stat().st_size)
        scores.append(psnr(photo, read_image(f"a.{suffix}").pixels))
    assert sizes[0] < sizes[1] < 0.75 * sizes[2]
    assert scores[0] < 40 < scores[1] < scores[2]


def test_several_files_can_be_one_series(denoise):
    frames = np.random.default_rng(0).normal(CLEAN, 20, (5, *CLEAN.shape)).clip(0, 255)
    frames = frames.astype(np.uint8)
    for i, frame in enumerate(frames):
        write_image(f"{i}.png", Picture(frame))
    reports = process(Settings(Options(20)), [Job(f"{i}.png", f"out{i}.png") for i in range(5)])
    assert [(x.record["input"], x.record["joint"]) for x in reports] == [
        (f"{i}.png", True) for i in range(5)
    ]
    results = [read_image(f"out{i}.png").pixels for i in range(5)]
    assert_array_equal(results, denoise_array(frames, 20, stack_axis=0))
