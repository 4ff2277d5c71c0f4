"""Where an audio file's sound lies, on its clock and among its bytes, however it was damaged."""
