"""Image denoising by sparse coding: over the DCT, over learned atoms, or over similar patches."""

from typing import TYPE_CHECKING

from imaging.lazy import lazy_exports

if TYPE_CHECKING:
    from denoise.api import denoise, estimate_noise, estimate_sigma, learn_dictionary
    from denoise.methods.patches import dct_dictionary
    from denoise.metrics import psnr, ssim

__all__ = [
    "dct_dictionary",
    "denoise",
    "estimate_noise",
    "estimate_sigma",
    "learn_dictionary",
    "psnr",
    "ssim",
]
__getattr__ = lazy_exports(
    __name__,
    dct_dictionary="methods.patches",
    denoise="api",
    estimate_noise="api",
    estimate_sigma="api",
    learn_dictionary="api",
    psnr="metrics",
    ssim="metrics",
)
