"""Cells that have no equation, because zero diffusion cuts them off."""
