"""From the tables and files that users bring to blocks of numbers."""
