"""Logs to Arrow batches; releases, signals and state to and from files."""
