"""Campaign files, clusters, storage and the command line."""

__all__: list[str] = []
