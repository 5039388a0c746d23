"""The facet form: M as the maximum of affine pieces, and a triangulation for its law."""
