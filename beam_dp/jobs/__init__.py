"""Whole jobs that need no Beam. They run the same filters as the transforms do."""
