"""Formulas as data: parsing, differentiation and evaluation."""
