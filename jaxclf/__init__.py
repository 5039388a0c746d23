"""Piecewise-affine control Lyapunov functions and verified explicit controllers, in JAX."""

from . import losses, objectives, plants, plot
from ._base.errors import DomainWarning, SynthesisError
from ._control.controller import Controller
from ._control.implicit import ImplicitFeedback
from ._control.scenarios import Scenarios, sample_scenarios, shard
from ._control.simulation import Rollout, Summary, simulate, summarize
from ._control.verification import Report, verify
from ._design.design import design
from ._design.gap import LowerBound, lower_bound, optimality_gap
from ._design.tune import TuneResult, tune
from ._geometry.convex_set import ConvexSet
from ._geometry.ellipsoid import Ellipsoid
from ._geometry.polytope import Polytope
from ._model.costs import Cost, NormCost, QuadraticCost, TargetCost, ZeroCost
from ._model.invariant import maximal_contractive_set
from ._model.system import System
from ._model.targets import robust_invariant_target
from ._outputs.c_export import export_c
from ._outputs.iosystem import to_iosystem
from ._outputs.mpc import terminal_ingredients
from ._outputs.storage import load, save
from ._synthesis.configured_target import configured_target
from ._synthesis.layer import SynthesisLayer
from ._synthesis.synthesize import synthesize
from ._templates.horizon import outer_bound
from ._templates.refined import refined_template
from ._templates.strategies import paper_template
from ._templates.template import Template

__all__ = [
    "Controller",
    "ConvexSet",
    "Cost",
    "DomainWarning",
    "Ellipsoid",
    "ImplicitFeedback",
    "LowerBound",
    "NormCost",
    "Polytope",
    "QuadraticCost",
    "Report",
    "Rollout",
    "Scenarios",
    "Summary",
    "SynthesisError",
    "SynthesisLayer",
    "System",
    "TargetCost",
    "Template",
    "TuneResult",
    "ZeroCost",
    "configured_target",
    "design",
    "export_c",
    "load",
    "losses",
    "lower_bound",
    "maximal_contractive_set",
    "objectives",
    "optimality_gap",
    "outer_bound",
    "paper_template",
    "plants",
    "plot",
    "refined_template",
    "robust_invariant_target",
    "sample_scenarios",
    "save",
    "shard",
    "simulate",
    "summarize",
    "synthesize",
    "terminal_ingredients",
    "to_iosystem",
    "tune",
    "verify",
]
