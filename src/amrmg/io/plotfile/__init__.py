"""AMReX plotfiles: what the Pele codes write, and yt and VisIt read."""
