"""Export a controller as C99: what both forms share, and the law of each."""
