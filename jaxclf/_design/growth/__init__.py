"""The growth of one certified set of points, for any number of models and disturbances.

Read in this order: `loop`, a proposer (`trajectories` or `trees`), `certification`.
"""
