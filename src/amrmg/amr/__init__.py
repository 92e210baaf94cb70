"""Changing the mesh: clustering tags, regridding, balancing and carrying fields over."""
