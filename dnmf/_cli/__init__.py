"""The `dnmf` command."""
