"""One file a method: prepare, solve, restore units."""
