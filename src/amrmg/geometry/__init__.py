"""Boxes, domains and box-set algebra; no MPI and no field data."""
