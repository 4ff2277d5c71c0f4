"""Notes and pedal presses, and the files that hold them."""
