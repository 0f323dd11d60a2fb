"""The three methods, on planes whose noise is white and of unit variance."""

from dataclasses import dataclass

import cv2
import numpy as np

from denoise.groups import schedules
from denoise.options import Options
from denoise.patches.coding import code_plane
from denoise.patches.dct import PATCH
from imaging.files.picture import Array
from solvers import Dictionary

# The noisy pixel counts as this many patches, over σ on the 0–255 scale (Elad and Aharon, 2006).
_NOISY_WEIGHT = 30
# Where coding the patches is not worth its time, the first groups are found on a blur this wide.
_GUIDE_BLUR = 0.7
# In filling, the pixel as it stands counts for one patch.
_FILLING_LEVEL = _NOISY_WEIGHT


@dataclass(frozen=True)
class Method:
    """`level` is the noise's deviation on a scale where black to white is 255."""

    options: Options
    dictionary: Dictionary
    level: float

    def __call__(self, planes: Array, halvings: int) -> Array:
        """Denoise (planes, H, W), of an image that has been halved this many times."""
        options, level = self.options, self.level / 2**halvings
        if not self.can_group(planes):
            return self.code(planes, level)
        if options.fast or halvings:
            guide = cv2.GaussianBlur(planes[0], (0, 0), _GUIDE_BLUR)
        else:
            guide = self.code(planes[:1], level)[0]

        def refined(effort: str) -> Array:
            stages = schedules.stages(effort, level, halved=halvings > 0)
            return schedules.refine(planes, guide, stages, options.n_jobs)

        if options.best:  # the two schedules err differently, and their mean beats either
            return (refined("best") + refined("default")) / 2
        return refined(options.effort)

    def one_round(self, planes: Array, number: int) -> Array:
        """A single pass, for filling in."""
        if not self.can_group(planes):
            return self.code(planes, _FILLING_LEVEL)
        stage = schedules.filling_stage(self.options.effort)
        return schedules.refine(planes, planes[0], [stage], self.options.n_jobs, number)

    def can_group(self, planes: Array) -> bool:
        return self.options.method == "nonlocal" and min(planes.shape[1:]) >= schedules.LEAST_SIDE

    def code(self, planes: Array, level: float) -> Array:
        """Code every patch over the dictionary, and average."""
        _, height, width = planes.shape
        if min(height, width) < PATCH:
            missing = [(0, 0), (0, max(PATCH - height, 0)), (0, max(PATCH - width, 0))]
            planes = np.pad(planes, missing, mode="symmetric")
        settings = self.dictionary, self.options.solver, _NOISY_WEIGHT / level, self.options.n_jobs
        return np.stack([code_plane(plane, *settings) for plane in planes])[:, :height, :width]
