"""The controller, point location, verification and the implicit law."""
