"""Finding, fetching, reading and writing a network's weights."""
