"""Training the network on recordings with labels."""
