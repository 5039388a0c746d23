"""The tables and constants of `tracker.c.in`."""

import jax
import numpy as np

from ..._control.tracking.tracker import Tracker, joint_law
from .law import CLaw
from .points import point_law_in_c


def tracker_in_c(tracker: Tracker, dtype: type) -> CLaw:
    joint = tracker.internal.joint
    with jax.enable_x64(True):
        law = point_law_in_c(joint_law(joint, np.float64), dtype)
    counts = {"references": len(tracker.output), "loads": tracker.load.shape[1]}
    return law._replace(
        templates={"step": "points.c.in", "law": "tracker.c.in", "functions": "tracker.h.in"},
        constants=law.constants | counts,
        reals=law.reals | {"signal_box": joint.task.box},
        stacked=law.stacked + 2 * joint.points.system.nx,
    )
