"""The C and Fortran interface: its sources, their build, and the Python side of each call."""
