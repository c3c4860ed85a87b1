"""Speed, memory and accuracy, as ratios within one run. docs/benchmarks.md has the method."""
