"""Piecewise-affine control Lyapunov functions and verified explicit controllers, in JAX."""

from . import losses, objectives, plants, plot
from ._base.messages import DomainWarning, SynthesisError
from ._control.controller import Controller
from ._control.implicit import ImplicitFeedback
from ._control.report import Report
from ._control.safety_filter import SafetyFilter
from ._control.stacking import stack
from ._control.tracking.tracker import Tracker
from ._control.verification import verify
from ._design.bellman.refinement import refined_template
from ._design.design import design
from ._design.tracking import design_tracker
from ._geometry.convex_set import ConvexSet, Ellipsoid
from ._geometry.polytope import Polytope
from ._invariance.invariant import maximal_contractive_set
from ._invariance.target_cost import TargetCost
from ._invariance.targets import robust_invariant_target
from ._layers.layer import SynthesisLayer
from ._layers.vertex.layer import VertexLayer
from ._outputs.c.export import export_c
from ._outputs.iosystem import to_iosystem
from ._outputs.mpc import terminal_ingredients
from ._outputs.storage import load, save
from ._problem.costs import Cost, NormCost, QuadraticCost, ZeroCost
from ._problem.system import System
from ._reductions.input_rate import with_input_rate
from ._reductions.observer import Observer
from ._simulation.rollout import Rollout
from ._simulation.scenarios import Scenarios, sample_scenarios, shard
from ._simulation.simulation import Summary, simulate, summarize
from ._synthesis.configured_target import configured_target
from ._synthesis.synthesize import synthesize
from ._templates.horizon import outer_bound
from ._templates.strategies import paper_template
from ._templates.template import Template
from ._tuning.gap import LowerBound, lower_bound, optimality_gap
from ._tuning.tune import TuneResult, tune

__all__ = [
    "Controller",
    "ConvexSet",
    "Cost",
    "DomainWarning",
    "Ellipsoid",
    "ImplicitFeedback",
    "LowerBound",
    "NormCost",
    "Observer",
    "Polytope",
    "QuadraticCost",
    "Report",
    "Rollout",
    "SafetyFilter",
    "Scenarios",
    "Summary",
    "SynthesisError",
    "SynthesisLayer",
    "System",
    "TargetCost",
    "Template",
    "Tracker",
    "TuneResult",
    "VertexLayer",
    "ZeroCost",
    "configured_target",
    "design",
    "design_tracker",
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
    "stack",
    "summarize",
    "synthesize",
    "terminal_ingredients",
    "to_iosystem",
    "tune",
    "verify",
    "with_input_rate",
]
