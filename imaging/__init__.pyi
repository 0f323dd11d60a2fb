from .errors import InputError as InputError
from .files.picture import Picture as Picture
from .files.reader import read_image as read_image
from .files.reader import read_stack as read_stack
from .files.writer import write_image as write_image
from .files.writer import write_stack as write_stack
