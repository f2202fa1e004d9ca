"""The outer optimisers, which tune a relaxation's scaling and certify its bound."""
