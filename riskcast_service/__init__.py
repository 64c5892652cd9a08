"""The HTTP service, its SQL storage and the command line. Routes and flags are public; Python names are not."""
