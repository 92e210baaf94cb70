"""The communicator, partitioners and copy plans; the only importer of mpi4py."""
