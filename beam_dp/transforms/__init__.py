"""The only code that imports Beam: thin shells around the filters and formats."""
