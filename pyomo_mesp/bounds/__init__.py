"""From a request to a certified cut: the registry, mixes, working sets and cutting planes."""
