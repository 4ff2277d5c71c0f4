"""Reading and writing audio, events and weights."""
