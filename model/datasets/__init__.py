"""Finding recordings with their labels, and making synthetic ones."""
