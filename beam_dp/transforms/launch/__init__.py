"""Runners, options and packaging, for the jobs of the command line."""
