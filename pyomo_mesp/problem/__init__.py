"""What the algorithms work on: the protocols of criteria and bounds, regions and reductions."""
