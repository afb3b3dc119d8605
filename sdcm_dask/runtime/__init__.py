"""Support for running jobs: tasks, clusters, memory limits, progress and files."""
