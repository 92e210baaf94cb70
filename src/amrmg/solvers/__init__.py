"""Smoothers, cycles, the bottom solve and the iteration around them."""
