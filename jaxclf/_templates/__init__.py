"""The triplet (F, E, V), the paper's strategies and finite-horizon bounds."""
