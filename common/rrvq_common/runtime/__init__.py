"""What every command needs: its options, settings, logs, signals and metrics endpoint."""
