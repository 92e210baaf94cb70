"""Time stepping: backward differences, step control, and meshes that follow the solution."""
