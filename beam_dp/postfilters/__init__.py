"""From the private signal to the outputs. Nothing here ever sees a raw count."""
