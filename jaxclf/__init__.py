"""Piecewise-affine control Lyapunov functions and verified explicit controllers, in JAX."""

from . import objectives, plants
from ._base.errors import DomainWarning, SynthesisError
from ._control.controller import Controller
from ._control.implicit import ImplicitFeedback
from ._control.scenarios import Scenarios, sample_scenarios, shard
from ._control.simulation import Rollout, Summary, simulate, summarize
from ._control.verification import Report, verify
from ._design.design import design
from ._geometry.convex_set import ConvexSet
from ._geometry.ellipsoid import Ellipsoid
from ._geometry.polytope import Polytope
from ._model.costs import Cost, NormCost, QuadraticCost, TargetCost, ZeroCost
from ._model.invariant import maximal_contractive_set
from ._model.system import System
from ._model.targets import robust_invariant_target
from ._synthesis.configured_target import configured_target
from ._synthesis.synthesize import synthesize
from ._templates.horizon import outer_bound
from ._templates.refined import refined_template
from ._templates.strategies import paper_template
from ._templates.template import Template
