from ._geometry.polytope import Polytope
from ._geometry.ellipsoid import Ellipsoid
from ._model.system import System
from ._model.costs import *
