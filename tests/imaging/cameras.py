"""A simulated sensor, and DNG files that tifffile writes."""

import math

import numpy as np
import rawpy
import tifffile
from scipy.ndimage import gaussian_filter
from skimage import data

X_TRANS = "GBGGRGRGRBGBGBGGRGGRGGBGBGBRGRGRGGBG"
GAINS = np.array([1.9, 1, 1.5])
BLACK, WHITE = 200, 4000
SCENE = gaussian_filter((data.astronaut()[20:212, 130:358] / 255) ** 2.2, (0.6, 0.6, 0)) / GAINS


def colours(cfa, shape):
    square = np.array(["RGB".index(letter) for letter in cfa]).reshape(math.isqrt(len(cfa)), -1)
    rows, columns = np.indices(shape[:2]) % len(square)
    return square[rows, columns]


def mosaic(cfa, scene=SCENE):
    return np.choose(colours(cfa, scene.shape), np.moveaxis(scene, 2, 0))


def exposed(light, photons=150, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(rng.poisson(photons * light), 1.5) / photons


def write_dng(path, light, cfa="RGGB", orientation=1, preview=None, tags=(), margin=0, order="<"):
    """White is 1. With no `cfa`, the light is grey or linear RGB. Each place in a Bayer pattern has
    a black level of its own."""

    def rationals(values):
        return [part for value in np.ravel(values) for part in (round(1000 * value), 1000)]

    general = [(271, "s", 0, "Testcam"), (272, "s", 0, "Model T"), (274, "H", 1, orientation)]
    general += [(50706, "B", 4, (1, 4, 0, 0)), (50708, "s", 0, "Testcam T")]
    if cfa or light.ndim == 3:
        matrix = np.array([[1.1, -0.3, -0.1], [-0.4, 1.2, 0.2], [0, 0.1, 0.6]])
        general += [(50721, "2i", 9, rationals(matrix)), (50728, "2I", 3, rationals(1 / GAINS))]
    blacks, own = BLACK, [(50717, "H", 1, WHITE), *tags]
    if cfa:
        side = math.isqrt(len(cfa))
        own += [(33421, "H", 2, (side, side)), (33422, "B", side**2, list(map("RGB".index, cfa)))]
    if len(cfa or "") == 4:
        levels = BLACK + np.array([[0, 6], [10, 20]])
        blacks = np.tile(levels, light.shape)[: len(light), : light.shape[1]]
        own += [(50713, "H", 2, (2, 2)), (50714, "H", 4, levels.ravel().tolist())]
    else:
        own += [(50714, "H", 1, BLACK)]
    counts = np.uint16(np.clip(blacks + light * (WHITE - BLACK), 0, WHITE).round())
    if margin:
        counts = np.pad(counts, (margin, 0), constant_values=BLACK)
        own += [(50829, "H", 4, (margin, margin, *counts.shape))]
    options = {"photometric": 32803, "subfiletype": 0, "metadata": None}
    if light.ndim == 3:
        options |= {"photometric": 34892, "planarconfig": "contig"}
    with tifffile.TiffWriter(path, byteorder=order) as file:
        if preview is not None:
            file.write(preview, subfiletype=1, subifds=1, extratags=general, metadata=None)
        file.write(counts, extratags=own + general * (preview is None), **options)
    if not cfa and light.ndim == 2:  # tifffile writes no linear RAW of one sample
        with tifffile.TiffFile(path, mode="r+b") as file:
            file.pages[0].tags["PhotometricInterpretation"].overwrite(34892)


def by_libraw(path):
    with rawpy.imread(str(path)) as raw:
        return raw.postprocess(use_camera_wb=True, no_auto_bright=True, adjust_maximum_thr=0) * 1.0
