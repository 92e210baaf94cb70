"""The finite-volume discretisation on the composite grid: residuals, fluxes and stencils."""
