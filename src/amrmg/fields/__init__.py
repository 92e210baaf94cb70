"""The public containers of values on a mesh, and what users do with them."""
