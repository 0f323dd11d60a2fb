"""Image denoising by sparse coding: over the DCT, over learned atoms, or over similar patches."""

from typing import TYPE_CHECKING

from imaging.lazy import lazy_exports

if TYPE_CHECKING:
    from denoise.metrics import psnr, ssim
    from denoise.patches.dct import dct_dictionary
    from denoise.pipeline import denoise, estimate_sigma, learn_dictionary

__all__ = ["dct_dictionary", "denoise", "estimate_sigma", "learn_dictionary", "psnr", "ssim"]
__getattr__ = lazy_exports(
    __name__,
    dct_dictionary="patches.dct",
    denoise="pipeline",
    estimate_sigma="pipeline",
    learn_dictionary="pipeline",
    psnr="metrics",
    ssim="metrics",
)
