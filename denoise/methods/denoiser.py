"""The three methods, on planes of white noise whose variance is known at each pixel."""

from dataclasses import dataclass

import cv2
import numpy as np

from denoise.methods import schedules
from denoise.methods.motion import Motion, motion_of
from denoise.methods.passes import Pass, empty_with_slack, run_pass
from denoise.methods.patches import MAX_SNR, PATCH, code_plane
from denoise.options import Options
from imaging.files.picture import Array
from solvers import Dictionary

# The noisy pixel counts as this many patches, over σ on the 0–255 scale (Elad and Aharon, 2006).
_NOISY_WEIGHT = 30
# In inpainting, σ is taken to be this, so that the pixel as it stands counts as one patch.
_INPAINTING_SIGMA = _NOISY_WEIGHT
# A patch this far above the noise is matched well as it is, and would take most atoms to code.
_MAX_GUIDE_SNR = 40

# Frames are scaled to equal noise, but for this factor. Estimates of one level differ by about this
# much, and scaling by them would only stop the frames from matching.
_LEVEL_TOLERANCE = 1.15
# A frame with almost no noise is not magnified by more than this.
_MAX_GAIN = 1000
# A frame's level is this quantile of its pixels', so that a masked background does not lower it.
_LEVEL_QUANTILE = 0.9


@dataclass(frozen=True)
class Denoiser:
    """`sigma` is the image's noise on a scale where black to white is 255."""

    options: Options
    dictionary: Dictionary
    sigma: float
    is_colour: bool  # the image has three channels, which may come as one plane at a time

    def __call__(self, planes: Array, variances: Array, halvings: int) -> Array:
        """Denoise (planes, frames, H, W), of an image that has been halved this many times."""
        options, sigma = self.options, self.sigma / 2**halvings
        if planes.shape[1] > 1:
            return _denoise_stack(planes, variances, options.effort, halvings > 0, options.n_jobs)
        if not self._can_group(planes):
            return self._code(planes, variances, sigma)
        halved, n_jobs = halvings > 0, options.n_jobs
        estimates = []
        if self.is_colour:
            guide = cv2.GaussianBlur(planes[0, 0], (0, 0), schedules.COLOUR_GUIDE_BLUR)[None]
            stages = schedules.colour_stages(options.fast, sigma, halved)
            estimates.append(_refine(planes, variances, guide, stages, n_jobs))
            if not options.best:
                return estimates[0]
        if options.fast or halved:
            guide = cv2.GaussianBlur(planes[0, 0], (0, 0), schedules.GUIDE_BLUR)[None]
        else:
            guide = self._code(planes[:1], variances[:1], sigma, _MAX_GUIDE_SNR)[0]
        skip_flat = options.fast or options.sigma is None  # it pays for the estimate's time
        for effort in ["best", "default"] if options.best else [options.effort]:
            stages = schedules.stages(effort, sigma, halved, skip_flat)
            estimates.append(_refine(planes, variances, guide, stages, n_jobs))
        # The schedules err differently, and their mean beats each.
        return np.mean(estimates, axis=0) if options.best else estimates[0]

    def inpainting_round(self, planes: Array, number: int) -> Array:
        """A single pass over (planes, H, W) of unit noise."""
        frame, options = planes[:, None], self.options
        variances, stages = np.ones_like(frame), [schedules.inpainting_stage(options.effort)]
        if not self._can_group(frame):
            return self._code(frame, variances, _INPAINTING_SIGMA)[:, 0]
        return _refine(frame, variances, frame[0], stages, options.n_jobs, number)[:, 0]

    def _can_group(self, planes: Array) -> bool:
        return self.options.method == "nonlocal" and min(planes.shape[2:]) >= schedules.MIN_SIDE

    def _code(
        self, planes: Array, variances: Array, sigma: float, max_snr: float = MAX_SNR
    ) -> Array:
        """Code every patch of one frame over the dictionary, and average."""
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


def _refine(
    noisy: Array,
    variances: Array,
    guide: Array,
    schedule: list[schedules.Stage],
    n_jobs: int | None,
    first: int = 0,
    motion: Motion | None = None,
) -> Array:
    """Denoise (planes, frames, H, W) of white noise, which has these `variances` at the pixels.

    The first groups are found on the (frames, H, W) `guide`. The stages are numbered from `first`,
    and each number has its own grid of reference patches. In a stack, a stage whose patches are
    one frame deep works on the frames' principal components.
    """
    estimate = noisy
    for number, (plan, feedback) in enumerate(schedule, first):
        room = min(noisy.shape[2:]) - plan.patch + 1
        fitted = plan._replace(window=min(plan.window, room - room % schedules.MIN_WINDOW))
        source = noisy
        if feedback < 1:
            source = np.subtract(noisy, estimate, out=empty_with_slack(noisy.shape))
            source *= feedback
            source += estimate
        pilot = source if plan.polynomial_steps else estimate
        arguments = guide, pilot, source, variances, fitted, number, n_jobs
        on_components = plan.depth == 1 < noisy.shape[1]
        estimate = (
            _run_component_pass(*arguments) if on_components else run_pass(*arguments, motion)
        )
        guide = estimate[0]
    return estimate


def _denoise_stack(
    planes: Array, variances: Array, effort: str, halved: bool, n_jobs: int | None
) -> Array:
    """Denoise (planes, frames, H, W) of white noise, which has these `variances` at the pixels."""
    from scipy.ndimage import gaussian_filter  # slow to import, and a photo does not need it

    gains = _equalising_gains(variances[0])[:, None, None]
    planes, variances = planes * gains, variances * gains**2
    motion = motion_of(planes[0], variances[0], n_jobs)
    guide = gaussian_filter(planes[0], schedules.GUIDE_BLUR, axes=(1, 2) if motion else None)

    def refined(name: str) -> Array:
        stages = schedules.stack_stages(name, halved, planes.shape[1], motion is not None)
        return _refine(planes, variances, guide, stages, n_jobs, motion=motion)

    # The two schedules err differently, and their mean beats either.
    estimate = (refined("best") + refined("default")) / 2 if effort == "best" else refined(effort)
    return np.asarray(estimate / gains)


def _equalising_gains(variances: Array) -> Array:
    """A factor for each frame, since a patch through several is shrunk at one level of noise."""
    levels = np.quantile(variances[:, ::8, ::8], _LEVEL_QUANTILE, axis=(1, 2)) + 1e-30
    excess = np.log(levels / np.median(levels)) / 2
    excess -= np.clip(excess, -np.log(_LEVEL_TOLERANCE), np.log(_LEVEL_TOLERANCE))
    return np.asarray(np.minimum(np.exp(-excess), _MAX_GAIN), np.float32)


def _run_component_pass(
    guide: Array,
    pilot: Array,
    source: Array,
    variances: Array,
    plan: Pass,
    shift: int,
    n_jobs: int | None,
) -> Array:
    """As `run_pass`. It works on the principal components of the `guide`, the last estimate.

    Frames that repeat each other, as spectral bands and a still scene do, are mixtures of a few
    images. Rotating the stack onto those leaves only noise in the other components, and the noise
    stays white. The components are then denoised as the channels of one image.
    """
    basis, shape = _principal_axes(guide), source.shape

    def rotated(matrix: Array, planes: Array) -> Array:
        return (matrix @ planes.reshape(-1, shape[1], guide[0].size)).reshape(-1, 1, *shape[2:])

    components = rotated(basis, source)
    pilot = components if pilot is source else rotated(basis, pilot)
    guide, variances = rotated(basis[:1], guide)[0], rotated(basis**2, variances)
    estimate = run_pass(guide, pilot, components, variances, plan, shift, n_jobs)
    return rotated(basis.T, estimate).reshape(shape)


def _principal_axes(frames: Array) -> Array:
    """Orthonormal mixtures of the frames, as rows, in order of falling variance."""
    rows = frames.reshape(len(frames), -1)
    rows = rows - rows.mean(axis=1, keepdims=True)
    return np.ascontiguousarray(
        np.linalg.eigh((rows @ rows.T).astype(float))[1].T[::-1], np.float32
    )
