"""The controller, point location, verification and simulation."""
