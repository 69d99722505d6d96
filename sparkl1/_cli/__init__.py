"""The `sparkl1` command."""
