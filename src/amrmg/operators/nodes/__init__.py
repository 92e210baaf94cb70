"""The node-centred discretisation: finite differences on lists of nodes."""
