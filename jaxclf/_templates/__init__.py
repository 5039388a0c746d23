"""The triplet (F, E, V), the strategies that build one, and finite-horizon bounds."""
