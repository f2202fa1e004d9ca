"""Branch and bound on the relaxations, which applies to every criterion and every model."""
