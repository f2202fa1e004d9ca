"""The mean variance of prediction, under a covariance or under a linear model."""
