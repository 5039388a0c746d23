"""A tracker: controllers in vertex form for a grid of set-points, joined in one linear program."""
