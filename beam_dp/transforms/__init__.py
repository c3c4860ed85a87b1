"""The only code that imports Beam. docs/design.md shows the graph; start at private_filter.py."""
