"""One module per command, each with `execute(arguments, comm)`."""
