"""The steady adaptive loop: estimating the error, and marking cells to refine."""
