"""What all mechanisms are built from."""
