"""Generated faces, and photos with faces in them."""

import cv2
import numpy as np


def pattern(person, photo=0):
    """A generated 24×30 stand-in for a face: waves of the person's own, and a photo's ripple."""
    y, x = np.mgrid[:30, :24]
    waves = np.sin(x * (0.3 + 0.17 * person) + y * (1.1 - 0.23 * person)) + np.sin(x * y / 90)
    return np.rint(128 + 45 * waves + 6 * np.sin(photo + x * 0.7 + y * photo)).astype(np.uint8)


def scene(*placed, size=(520, 360)):
    """A photo of (head, x, y, scale, degrees) on a plain wall; x and y are the head's centre."""
    photo = np.full(size[::-1], 60, np.uint8)
    for head, x, y, scale, degrees in placed:
        motion = cv2.getRotationMatrix2D((46, 56), degrees, scale)
        motion[:, 2] += x - 46, y - 56
        cv2.warpAffine(head, motion, size, photo, borderMode=cv2.BORDER_TRANSPARENT)
    return photo
