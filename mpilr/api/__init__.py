"""The classes and functions that `import mpilr` offers for solving."""
