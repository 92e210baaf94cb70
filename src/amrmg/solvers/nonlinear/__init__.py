"""Newton-multigrid and the full approximation scheme, for one unknown or several."""
