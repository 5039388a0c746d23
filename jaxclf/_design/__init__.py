"""`design`, and the two ways to grow the vertices of M."""
