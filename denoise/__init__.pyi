from .api import denoise as denoise
from .api import estimate_noise as estimate_noise
from .api import estimate_sigma as estimate_sigma
from .api import learn_dictionary as learn_dictionary
from .methods.patches import dct_dictionary as dct_dictionary
from .metrics import psnr as psnr
from .metrics import ssim as ssim
