"""The vertex form: M as a linear program over stored points."""
