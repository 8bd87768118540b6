"""Result classes, their tables and their plots."""
