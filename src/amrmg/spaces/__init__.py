"""Where the values of a mesh lie, as bare arrays: layouts, ghost exchanges, transfers between levels and exact sums."""
