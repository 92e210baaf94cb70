"""The node-centred solver that reproduces the papers' tables."""
