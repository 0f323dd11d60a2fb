"""Image denoising by sparse coding: over the DCT, over learned atoms, or over similar patches."""

from typing import TYPE_CHECKING

from imaging.lazy import lazy_exports

if TYPE_CHECKING:
    from denoise.arrays import denoise, estimate_noise, estimate_sigma, learn_dictionary
    from denoise.metrics import psnr, ssim
    from denoise.patches.dct import dct_dictionary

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
    dct_dictionary="patches.dct",
    denoise="arrays",
    estimate_noise="arrays",
    estimate_sigma="arrays",
    learn_dictionary="arrays",
    psnr="metrics",
    ssim="metrics",
)
