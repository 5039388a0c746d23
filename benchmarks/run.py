"""Every speed and memory figure of docs/performance.md, and the picture of docs/choosing.md."""

import argparse
import warnings

import jax
from budget import budgets
from embedded import cortex_m4
from explicit import explicit_four_states, explicit_mpc
from filters import training, value_and_filter
from gradients import vertex_layer
from network import neural_peer
from programs import memory, synthesis
from steps import c_code, first_calls, inside_jax, public_problems, two_states, under_a_disturbance
from tracking import tracker_step

SECTIONS = {
    work.__name__: work
    for work in (
        two_states,
        public_problems,
        inside_jax,
        under_a_disturbance,
        first_calls,
        neural_peer,
        value_and_filter,
        training,
        c_code,
        cortex_m4,
        explicit_mpc,
        explicit_four_states,
        tracker_step,
        synthesis,
        vertex_layer,
        memory,
        budgets,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    for name in parser.parse_args().only:
        SECTIONS[name]()
