"""Parallel, cached execution: tasks, executors, cache keys and the label database."""
