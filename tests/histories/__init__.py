"""Residual histories and results of a spread of problems, to see that an edit changes only what it should."""
