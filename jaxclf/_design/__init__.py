"""`design` and `design_tracker`: points from growth, or from the Bellman refinement."""
