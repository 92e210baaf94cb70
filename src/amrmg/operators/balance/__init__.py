"""Fluxes that the user states, on faces: their values and their upwinding."""
