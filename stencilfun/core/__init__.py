"""The operator contract, and all that methods and operators share."""
