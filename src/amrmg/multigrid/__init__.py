"""The cycle as an approximate inverse: coarse grids, smoothers, the direct solve, and the choice among them."""
