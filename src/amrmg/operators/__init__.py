"""The equation and its finite-volume discretisation on the composite grid."""
