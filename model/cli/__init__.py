"""The semicrf command. Nothing heavy is imported before a subcommand runs."""
