"""Systems, costs and invariant sets."""
