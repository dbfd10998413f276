"""One linear equation for one field, in growing bases."""
