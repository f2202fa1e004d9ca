"""The mutual information of the chosen variables with the unchosen ones, or with given targets.

Values are differences of log-determinants, so they are twice the information in nats.
"""
