from .databases.readers import load_database as load_database
from .gallery.api import Gallery as Gallery
from .grouping import group as group
from .library.api import Library as Library
from .match import Match as Match
