"""Results and checkpoints, written from all processes through one writer."""
