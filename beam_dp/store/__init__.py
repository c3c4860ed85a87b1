"""The formats that users keep. Each has a version, and old versions stay readable."""
