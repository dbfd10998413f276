"""What only the layouts with all points on nodes need: `node` and `semi-staggered`."""
