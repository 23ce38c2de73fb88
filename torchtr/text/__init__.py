"""The words in which a Result describes itself."""
