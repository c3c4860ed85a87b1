"""Where bytes are kept: local folders and object stores."""
