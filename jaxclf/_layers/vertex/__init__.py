"""`VertexLayer`: a controller's points, taken through the map to valid ones."""
