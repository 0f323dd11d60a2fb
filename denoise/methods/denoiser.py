"""The three methods, on planes of white noise whose variance is known at each pixel."""

from dataclasses import dataclass

import cv2
import numpy as np

from denoise.methods import schedules
from denoise.methods.patches import MAX_SNR, PATCH, code_plane
from denoise.methods.stacks import denoise_stack
from denoise.options import Options
from imaging.files.picture import Array
from solvers import Dictionary

# The noisy pixel counts as this many patches, over σ on the 0–255 scale (Elad and Aharon, 2006).
_NOISY_WEIGHT = 30
# In inpainting, σ is taken to be this, so that the pixel as it stands counts as one patch.
_INPAINTING_SIGMA = _NOISY_WEIGHT
# A patch this far above the noise is matched well as it is, and would take most atoms to code.
_MAX_GUIDE_SNR = 40


@dataclass(frozen=True)
class Denoiser:
    """`sigma` is the image's noise on a scale where black to white is 255."""

    options: Options
    dictionary: Dictionary
    sigma: float
    is_colour: bool  # the image has three channels, which may come as one plane at a time

    def __call__(self, planes: Array, variances: Array, halvings: int) -> Array:
        """Denoise (planes, pages, H, W), of an image that has been halved this many times."""
        options, sigma = self.options, self.sigma / 2**halvings
        if planes.shape[1] > 1:
            return denoise_stack(planes, variances, options.effort, halvings > 0, options.n_jobs)
        if not self._can_group(planes):
            return self._code(planes, variances, sigma)
        halved, n_jobs = halvings > 0, options.n_jobs
        estimates = []
        if self.is_colour:
            guide = cv2.GaussianBlur(planes[0, 0], (0, 0), schedules.COLOUR_GUIDE_BLUR)[None]
            stages = schedules.colour_stages(options.fast, sigma, halved)
            estimates.append(schedules.refine(planes, variances, guide, stages, n_jobs))
            if not options.best:
                return estimates[0]
        if options.fast or halved:
            guide = cv2.GaussianBlur(planes[0, 0], (0, 0), schedules.GUIDE_BLUR)[None]
        else:
            guide = self._code(planes[:1], variances[:1], sigma, _MAX_GUIDE_SNR)[0]
        skip_flat = options.fast or options.sigma is None  # it pays for the estimate's time
        for effort in ["best", "default"] if options.best else [options.effort]:
            stages = schedules.stages(effort, sigma, halved, skip_flat)
            estimates.append(schedules.refine(planes, variances, guide, stages, n_jobs))
        # The schedules err differently, and their mean beats each.
        return np.mean(estimates, axis=0) if options.best else estimates[0]

    def inpainting_round(self, planes: Array, number: int) -> Array:
        """A single pass over (planes, H, W) of unit noise."""
        page, options = planes[:, None], self.options
        variances, stages = np.ones_like(page), [schedules.inpainting_stage(options.effort)]
        if not self._can_group(page):
            return self._code(page, variances, _INPAINTING_SIGMA)[:, 0]
        return schedules.refine(page, variances, page[0], stages, options.n_jobs, number)[:, 0]

    def _can_group(self, planes: Array) -> bool:
        return self.options.method == "nonlocal" and min(planes.shape[2:]) >= schedules.MIN_SIDE

    def _code(
        self, planes: Array, variances: Array, sigma: float, max_snr: float = MAX_SNR
    ) -> Array:
        """Code every patch of one page over the dictionary, and average."""
        planes, variances, (height, width) = planes[:, 0], variances[:, 0], planes.shape[2:]
        if min(height, width) < PATCH:
            missing = [(0, 0), (0, max(PATCH - height, 0)), (0, max(PATCH - width, 0))]
            planes, variances = (np.pad(x, missing, "symmetric") for x in (planes, variances))
        solver, n_jobs = self.options.solver, self.options.n_jobs
        coded = [
            code_plane(*pair, self.dictionary, solver, _NOISY_WEIGHT / sigma, max_snr, n_jobs)
            for pair in zip(planes, variances, strict=True)
        ]
        return np.stack(coded)[:, None, :height, :width]
