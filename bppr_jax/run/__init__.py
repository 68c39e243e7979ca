"""Running a fit: the resources of the host, the engine that advances chains, and whole jobs."""
