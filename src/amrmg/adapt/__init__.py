"""Error estimates, clustering, regridding, migration and the adaptive loop."""
