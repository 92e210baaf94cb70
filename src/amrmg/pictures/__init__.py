"""Pictures of fields and of convergence, from plain arrays. Matplotlib is loaded only to draw."""
