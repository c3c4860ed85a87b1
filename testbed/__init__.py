"""What tests, benchmarks and demos share: reference workloads, the real logs, and servers."""
