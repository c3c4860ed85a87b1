"""Public knowledge of the counts. A wrong model costs accuracy, never privacy."""
