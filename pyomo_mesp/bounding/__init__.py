"""From a request to a certified cut: mixing, working sets and cutting planes."""
