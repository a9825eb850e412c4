"""Wildfire weeks: from satellite images, hot-spot tables, prepared arrays or a simulator."""
