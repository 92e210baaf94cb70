"""The level operations that cycles, Newton steps and time steps ask for, on node-centred grids."""
