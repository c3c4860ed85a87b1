"""What exists only because of runners. Nothing here decides a value."""
