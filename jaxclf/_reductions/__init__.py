"""Problems that are solved as a plain one on a larger state."""
