"""Storage of values on a hierarchy, and transfers between levels."""
