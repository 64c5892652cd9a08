"""Array operations, compiled kernels, threads, and the reporting and dividing of long work."""
