"""The simulator, comparisons of mechanisms, the audit and the report."""
