"""Optical flow between a stack's frames, and the tracks that patches follow through them.

No pixel is resampled: a track is a whole-pixel displacement in each frame, as in video non-local
Bayes (Arias and Morel, 2018). The flow is that of dense inverse search (Kroeger and others, 2016).
"""

from typing import NamedTuple

import cv2
import numpy as np

from imaging.files.picture import Array
from solvers.runtime import thread_map

# Flow is kept at this fraction of the frames' size.
_BIN = 2
# The least side of an image that has a flow.
MIN_FLOW_SIDE = 12
# Flow is averaged over squares of this many bins, which steadies it against noise.
_SMOOTHING = 5
# Where nothing moved, a flow can still lower two frames' squared difference by these fractions: of
# their noise's part in it, and of the rest. Both were chosen on seven clips and volumes.
_NOISE_GAIN = 0.45
_CHANGE_GAIN = 0.6
# Those differences are means over squares of this many bins.
_SQUARE = 9
# The whole picture moves if that fits better than standing still, by this much of the noise's part;
# and by this much over the root of the number of bins, which is about five standard errors.
_MIN_MEAN_LEAD = 0.02
_MIN_LEAD = 9
# A stack moves if this fraction of it does. With less, the passes for still frames gain more.
_MIN_MOVING = 0.08
# Phase correlation finds a peak this high by chance.
_MIN_RESPONSE = 0.15


class Motion(NamedTuple):
    """Each (frames − 1, h, w, 2): how far the bins of a frame move down and across, in pixels."""

    forward: Array  # into the next frame
    backward: Array  # from the next frame

    def tracks(
        self, frame: int, corners: Array, patch: int, frames: range, size: tuple[int, ...]
    ) -> Array:
        """The displacements, as (n, all frames, 2), of patches at these (n, 2) corners of a frame.

        A patch that leaves the picture comes back on the other side. So a pan's tracks also pass
        through what comes into view.
        """
        tracks = np.zeros((len(corners), len(self.forward) + 1, 2), np.int32)
        n_places = np.subtract(size, patch - 1, dtype=np.int32)
        steps = [(self.forward[k - 1], k) for k in range(frame + 1, frames.stop)]
        steps_back = [(self.backward[k], k) for k in range(frame - 1, frames.start - 1, -1)]
        for path in (steps, steps_back):
            exact, places = corners.astype(np.float32), corners
            for flow, k in path:
                rows, columns = ((places + patch // 2) // _BIN).T
                exact += flow.reshape(-1, 2).take(rows * flow.shape[1] + columns, axis=0)
                places = np.rint(exact).astype(np.int32) % n_places
                tracks[:, k] = places - corners
        return tracks


def motion_of(frames: Array, variances: Array, n_jobs: int | None) -> Motion | None:
    """Of (frames, H, W) under white noise of these variances; None if they are still."""
    size = [-(-side // _BIN) for side in frames.shape[:0:-1]]
    binned = [cv2.resize(frame, size, interpolation=cv2.INTER_AREA) for frame in frames]
    noise = 2 * float(variances[:, ::8, ::8].mean()) / _BIN**2 + 1e-30
    flows = thread_map(
        lambda k: _significant_flow(binned[k], binned[k + 1], noise), range(len(frames) - 1), n_jobs
    )
    if np.mean([np.any(flow[::4, ::4], axis=2) for flow in flows]) < _MIN_MOVING:
        return None
    backward = [-warped(flow, -warped(flow, -flow)) for flow in flows]
    return Motion(*(_BIN * np.array(each)[..., ::-1] for each in (flows, backward)))


def flow_between(first: Array, second: Array) -> Array:
    """For each pixel of the first (h, w) image, how far across and down it is in the second."""
    low, high = np.quantile([first[::4, ::4], second[::4, ::4]], [0.002, 0.998])
    scale = 255 / max(high - low, 1e-30)
    pair = (np.clip(scale * (x - low), 0, 255).astype(np.uint8) for x in (first, second))
    search = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_FAST)
    search.setFinestScale(0)
    search.setVariationalRefinementIterations(0)
    # The search reaches about a tenth of the way across, so it starts from the overall shift.
    window = cv2.createHanningWindow(first.shape[::-1], cv2.CV_32F)
    shift, response = cv2.phaseCorrelate(*(window * (x - x.mean()) for x in (first, second)))
    start = np.full((*first.shape, 2), shift if response > _MIN_RESPONSE else 0, np.float32)
    return np.asarray(search.calc(*pair, start))


def warped(image: Array, flow: Array) -> Array:
    """The image's value at each pixel's place plus its flow."""
    flags = cv2.INTER_NEAREST | cv2.WARP_RELATIVE_MAP
    return np.asarray(cv2.remap(image, flow, None, flags, borderMode=cv2.BORDER_REPLICATE))


def _significant_flow(first: Array, second: Array, noise: float) -> Array:
    """Noise makes a flow wander where there is no texture. So a pixel takes the simplest motion
    that fits: none, that of the whole picture, or its own."""
    dense = cv2.blur(flow_between(first, second), (_SMOOTHING, _SMOOTHING))
    whole = _affine_fit(dense)

    def errors(flow: Array) -> Array:
        return np.asarray(cv2.blur((warped(second, flow) - first) ** 2, (_SQUARE, _SQUARE)))

    still, of_whole = errors(0 * dense), errors(whole)
    votes = np.clip((still - of_whole) / noise, -1, 1)
    if votes.mean() < _MIN_LEAD / np.sqrt(votes.size) + _MIN_MEAN_LEAD:
        whole, of_whole = 0 * dense, still
    by_chance = _NOISE_GAIN * noise + _CHANGE_GAIN * (of_whole - noise)
    return np.where((of_whole - errors(dense) > by_chance)[..., None], dense, whole)


def _affine_fit(flow: Array) -> Array:
    """The shift, turn and zoom that most of a flow agrees with."""
    places = np.dstack(np.meshgrid(*(np.arange(n, dtype=np.float32) for n in flow.shape[1::-1])))
    some = np.s_[:: 1 + len(flow) // 16, :: 1 + flow.shape[1] // 16]
    pair = (each.reshape(-1, 2).copy() for each in (places[some], places[some] + flow[some]))
    matrix = cv2.estimateAffine2D(*pair, method=cv2.LMEDS)[0]
    return 0 * flow if matrix is None else np.asarray(cv2.transform(places, matrix) - places)
