"""The language of formulas: parsing, evaluation, and separation into one-variable terms."""
