"""What the ops share: checks, containers, operators, the native library and its selection."""
