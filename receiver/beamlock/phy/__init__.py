"""What all standards share: signal processing on a `grid.ResourceGrid`, never on a `Config`."""
