"""The validated description of a problem, and its data sampled on a grid."""
