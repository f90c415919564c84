"""A whole site as a machine with no I/O, clock or thread. Begin at `site.Monitor`."""
