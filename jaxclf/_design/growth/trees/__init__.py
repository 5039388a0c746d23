"""Points along scenario trees, for an uncertain plant."""
