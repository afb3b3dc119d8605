"""Where things run and land: tasks, clusters, memory, progress, files."""
