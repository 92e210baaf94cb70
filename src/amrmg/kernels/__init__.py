"""Compiled loops: arrays and integer tables in, arrays out."""
