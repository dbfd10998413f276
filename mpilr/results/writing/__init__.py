"""Results and checkpoints, written from all ranks through one writer."""
