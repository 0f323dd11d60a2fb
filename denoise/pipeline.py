"""From a damaged array to a clean one: diagnose it, then mend, fill and denoise each tile."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from denoise import scales
from denoise.diagnosis import Diagnosis, diagnose, without_impulses
from denoise.filling import inpaint, levels_for
from denoise.methods import Method
from denoise.noise.model import NoiseModel
from denoise.noise.report import NoiseReport
from denoise.noise.sampling import spread_crops
from denoise.options import Options
from denoise.patches.dct import PATCH, dct_dictionary
from denoise.patches.ksvd import learn_atoms, training_patches
from denoise.scene import Scene, Window
from denoise.tiles import map_tiles
from imaging.errors import InputError
from imaging.files.picture import Array
from solvers import Dictionary
from solvers.running import quietly, serial_blas, thread_count

# From this share of the pixels on, impulses are worth filling in by sparse coding, as a mask is.
_MANY_IMPULSES = 0.01
# Half of a fast tile's time is on one thread, so up to this many threads take a tile each. More
# would need too much memory, and share one tile's passes instead.
_MOST_TILES = 4


@dataclass(frozen=True)
class Outcome:
    image: Array
    noise: NoiseReport
    dictionary: Dictionary


def run(
    image: Array,
    options: Options,
    progress: Callable[[float], None] | None = None,
    mask: Array | None = None,
    absent: Array | None = None,
) -> Outcome:
    """Denoise an (H, W, C) image.

    `mask` marks the pixels to fill in. `absent` marks those that take no part and are returned as
    they are, as NaN and infinite ones always are. Both broadcast to the image's shape.
    """
    if mask is not None and mask.all():
        raise InputError("the mask marks every pixel, which leaves none to fill them in from")
    scene = Scene.of(image, mask, absent)
    mask = np.broadcast_to(False if mask is None else mask, image.shape)
    # A patch that a solver gives up on is still a fair estimate, and one of 64 for each pixel.
    with serial_blas(), quietly():
        diagnosis = diagnose(scene, options.sigma, options.strength, options.n_jobs)
        report = diagnosis.report(scene)
        if not len(scene.varying) or not (diagnosis.noise or diagnosis.impulses or mask.any()):
            clean, dictionary = scene.pixels.copy(), dct_dictionary()
        else:
            dictionary = dictionary_for(scene, diagnosis.noise, options)
            level = 255 * max(np.sqrt(np.mean(np.take(report.sigmas, scene.varying) ** 2)), 1e-30)
            tile = _TileCleaner(
                scene, mask, diagnosis, Method(options, dictionary, level / scene.white)
            )
            clean = map_tiles(tile, image.shape, image.dtype, progress, _tiles_at_once(options))
            report = replace(report, impulses=float(np.mean(tile.impulses)))
    if scene.pixels is not image:
        np.copyto(clean, image, where=scene.unknown & ~mask)
    return Outcome(clean, report, dictionary)


def _tiles_at_once(options: Options) -> int:
    threads = thread_count(options.n_jobs)
    return threads if options.fast and threads <= _MOST_TILES else 1


def dictionary_for(scene: Scene, noise: NoiseModel | None, options: Options) -> Dictionary:
    if options.method != "ksvd" or min(scene.pixels.shape[:2]) < PATCH or not noise:
        return dct_dictionary()
    crops = replace(scene, pixels=spread_crops(scene.pixels)).channels(np.s_[:, :])
    planes = scales.whitened(noise.planes(noise.stabilise(crops)), noise.working_spectra)
    return learn_atoms(training_patches(planes), options.solver, options.n_jobs)


@dataclass
class _TileCleaner:
    scene: Scene
    mask: Array
    diagnosis: Diagnosis
    method: Method
    impulses: Array = field(init=False)  # marks the pixels where one was mended

    def __post_init__(self) -> None:
        self.impulses = np.zeros(self.mask.shape[:2], bool)

    def __call__(self, window: Window) -> Array:
        given, unknown = self.scene.channels(window), self.scene.holes(window)
        channels, found = without_impulses(
            given, unknown, self.diagnosis.impulses, self.method.options.n_jobs
        )
        self.impulses[window] |= found.any(axis=0)
        holes = np.moveaxis(self.mask[window], 2, 0)[self.scene.varying]
        if self.diagnosis.impulse_share > _MANY_IMPULSES and not self.method.options.fast:
            holes |= found
        if holes.any():
            channels = self._filled(channels, holes)
        if self.diagnosis.noise:
            channels = self._denoised(channels, self.diagnosis.noise)
        return self.scene.changed(window, channels - given)

    def _filled(self, channels: Array, holes: Array) -> Array:
        noise, contrasts = self.diagnosis.noise, self.scene.contrasts
        least = float(np.mean(noise.sigmas / contrasts)) if noise else 0.0
        levels = levels_for(self.method.options.effort, least)
        return inpaint(channels, holes, contrasts, levels, self.method.one_round)

    def _denoised(self, channels: Array, noise: NoiseModel) -> Array:
        options, even = self.method.options, noise.stabilise(channels)
        planes = noise.planes(even)
        if options.method == "dct" and options.sigma is not None:  # as the papers have it
            return noise.restore(channels, even, planes - self.method(planes, 0), options.n_jobs)
        threads, spectra = thread_count(options.n_jobs), noise.working_spectra
        parts = [np.s_[:]] if noise.related else [np.s_[i : i + 1] for i in range(len(planes))]
        removed = [scales.noise_in(planes[p], spectra[p], self.method, threads) for p in parts]
        return noise.restore(channels, even, np.concatenate(removed), options.n_jobs)
