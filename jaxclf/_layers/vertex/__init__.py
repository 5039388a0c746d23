"""`VertexLayer`: the paper's conditions as a sparse program in the points of a controller."""
