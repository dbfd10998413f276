"""Result files and checkpoints: writing, reading, derived fields, plots and export."""
