"""Data that jump or peak within a cell: integrating them, and finding what a mesh cannot resolve."""
