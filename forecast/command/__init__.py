"""The `kanops` command."""
