"""Patches, levels and the hierarchy, all immutable."""
