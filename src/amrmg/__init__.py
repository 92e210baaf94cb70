"""Adaptive multigrid for elliptic and parabolic equations."""
